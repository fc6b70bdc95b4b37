PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt
TOOLS := PATH="$(CURDIR)/$(BIN):$$PATH"
STRICT := $(TOOLS) FEWBIT_REQUIRE_KERNELS=1 FEWBIT_WERROR=ON
# The editable install and the wheel share a build folder, so the kernels are compiled once.
SHARED_BUILD := --no-build-isolation --config-settings=build-dir=build/kernels
KERNELS := $(wildcard service/fewbit_rx/kernels/*/*.cpp)
HEADERS := $(wildcard service/fewbit_rx/kernels/*/*.hpp)
BUILT_FROM := pyproject.toml CMakeLists.txt $(KERNELS) $(HEADERS)
CONFIGURE := $(TOOLS) cmake --log-level=WARNING -G Ninja -S . \
	-DPython_EXECUTABLE=$(CURDIR)/$(BIN)/python -DFEWBIT_WERROR=ON
# AVX-512's tiles are tested in its own instructions where the CPU has them, and else in plain ones.
SANITIZED := $(if $(filter x86_64,$(shell uname -m)),_avx2) _baseline \
	$(if $(shell grep -ls avx512dq /proc/cpuinfo),_avx512,_sixteen_lanes)
export ORT_DISABLE_TELEMETRY := 1
# Modules are compiled as they are first used, and the tests start hundreds of processes.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: serve demo test test-deployment lowest lint sanitize fuzz evaluate bench

serve: .venv/serving
	$(BIN)/fewbit-rx serve

demo: .venv/serving
	$(BIN)/fewbit-rx demo

test: .venv/developing
	$(BIN)/pytest --numprocesses=2 --dist=loadfile --no-loadscope-reorder --ignore=tests/deployment

test-deployment: .venv/developing build/wheel
	$(BIN)/pytest --numprocesses=2 --dist=loadfile tests/deployment

# The main jobs, on the oldest version of each serving dependency that pyproject.toml allows.
lowest: build/wheel
	$(PYTHON) -m venv --clear build/lowest
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > build/lowest/pins.txt
	build/lowest/bin/pip install --quiet --no-compile --requirement build/lowest/pins.txt build/wheel/*.whl
	$(PYTHON) tests/deployment/main_jobs.py build/lowest/bin/fewbit-rx

lint: .venv/developing
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy --strict
	$(BIN)/lint-imports --no-cache
	$(BIN)/clang-format --dry-run --Werror $(KERNELS) $(HEADERS)
	$(CONFIGURE) -B build/tidy -DCMAKE_EXPORT_COMPILE_COMMANDS=ON
	echo $(KERNELS) | xargs -n 1 -P 2 $(BIN)/clang-tidy --quiet -p build/tidy

# Python itself is not instrumented, so the sanitizer's library must be loaded ahead of it.
sanitize: .venv/developing build/sanitize
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc KERNELS_UNDER_TEST=build/sanitize \
		$(BIN)/pytest --numprocesses=2 --capture=sys tests/kernels

fuzz: .venv/developing
	FUZZ_EXAMPLES=50000 $(BIN)/pytest tests/http/test_fuzz.py -k parser

evaluate bench: .venv/developing
	$(BIN)/fewbit-rx $@ --out results/$@

$(BIN)/python:
	$(PYTHON) -m venv .venv

build/sanitize: $(BUILT_FROM) .venv/building
	$(CONFIGURE) -B $@ -DFEWBIT_SANITIZE=ON
	$(BIN)/ninja -C $@ --quiet -j 2 $(SANITIZED)
	touch $@

build/wheel: .venv/developing $(shell git ls-files service training models 2>/dev/null)
	rm -rf $@
	$(STRICT) $(BIN)/python -m pip wheel --quiet --no-deps $(SHARED_BUILD) --wheel-dir $@ .

.venv/serving: $(BUILT_FROM) | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/building: pyproject.toml | $(BIN)/python
	$(INSTALL) cmake ninja $(shell sed -n 's/^requires = \[\(.*\)\]/\1/p' pyproject.toml | tr -d ,)
	touch $@

.venv/developing: $(BUILT_FROM) constraints.txt .venv/building
	$(STRICT) $(INSTALL) $(SHARED_BUILD) --editable '.[dev]'
	touch $@ .venv/serving
