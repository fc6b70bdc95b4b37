PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt
TOOLS := PATH="$(CURDIR)/$(BIN):$$PATH"
STRICT := $(TOOLS) FEWBIT_REQUIRE_KERNELS=1
# Every install and the wheel share a build folder, so each instruction set is compiled once.
SHARED_BUILD := --no-build-isolation --config-settings=build-dir=build/kernels
PYTEST := $(BIN)/pytest --numprocesses=2 --dist=loadfile --no-loadscope-reorder
KERNELS := $(wildcard service/fewbit_rx/kernels/*/*.cpp)
HEADERS := $(wildcard service/fewbit_rx/kernels/*/*.hpp)
BUILT_FROM := pyproject.toml CMakeLists.txt build/twins.hpp $(KERNELS) $(HEADERS)
CONFIGURE := $(TOOLS) cmake --log-level=WARNING -G Ninja -S . \
	-DPython_EXECUTABLE=$(CURDIR)/$(BIN)/python -DFEWBIT_WERROR=ON
export ORT_DISABLE_TELEMETRY := 1
# Modules are compiled as they are first used, and the tests start hundreds of processes.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: serve demo test test-all test-slow test-deployment lowest lint sanitize fuzz evaluate bench

serve: .venv/serving
	$(BIN)/fewbit-rx serve

demo: .venv/serving
	$(BIN)/fewbit-rx demo

test: .venv/testing
	$(PYTEST) -m "not slow" --ignore=tests/deployment

test-all: test test-slow

test-slow: .venv/developing build/wheel
	$(PYTEST) -m slow

test-deployment: .venv/developing build/wheel
	$(PYTEST) tests/deployment

# The main jobs, on the oldest version of each serving dependency that pyproject.toml allows.
lowest: build/wheel
	$(PYTHON) -m venv --clear --without-pip build/lowest
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\([0-9.]*\)[^;"]*\(.*\)",.*/\1==\2\3/p' pyproject.toml > build/lowest/pins.txt
	$(BIN)/python -m pip --python build/lowest install --quiet --no-compile \
		--requirement build/lowest/pins.txt build/wheel/*.whl
	$(PYTHON) tests/deployment/main_jobs.py build/lowest/bin/fewbit-rx

lint: .venv/developing
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy --strict
	$(BIN)/lint-imports --no-cache
	$(BIN)/clang-format --dry-run --Werror $(KERNELS) $(HEADERS) training/*/*/*.cpp
	$(CONFIGURE) -B build/tidy -DCMAKE_EXPORT_COMPILE_COMMANDS=ON
	ls -S build/tidy/UnifiedSource-*.cpp service/fewbit_rx/kernels/cpu/*.cpp \
		| xargs -n 1 -P 2 $(BIN)/clang-tidy --quiet -p build/tidy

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

# It changes only when a constant does that the kernels take from Python.
build/twins.hpp: twins.py $(shell find service training -name '*.py')
	@$(PYTHON) twins.py $@

build/sanitize: $(BUILT_FROM) .venv/building
	$(CONFIGURE) -B $@ -DFEWBIT_SANITIZE=ON
	$(BIN)/ninja -C $@ --quiet -j 2
	touch $@

build/wheel: .venv/developing $(shell git ls-files service training models 2>/dev/null)
	rm -rf $@
	$(STRICT) $(BIN)/python -m pip wheel --quiet --no-deps $(SHARED_BUILD) --wheel-dir $@ .

.venv/building: pyproject.toml | $(BIN)/python
	$(INSTALL) cmake ninja $(shell sed -n 's/^requires = \[\(.*\)\]/\1/p' pyproject.toml | tr -d ,)
	touch $@

# Each of these three installs holds the one before it. Only the last has every instruction set.
.venv/serving: $(BUILT_FROM) .venv/building
	$(TOOLS) FEWBIT_THIS_CPU=ON $(INSTALL) $(SHARED_BUILD) --editable .
	touch $@

.venv/testing: $(BUILT_FROM) constraints.txt .venv/building
	$(STRICT) FEWBIT_THIS_CPU=ON $(INSTALL) $(SHARED_BUILD) --editable '.[test]'
	touch .venv/serving $@

.venv/developing: $(BUILT_FROM) constraints.txt .venv/building
	$(STRICT) $(INSTALL) $(SHARED_BUILD) --editable '.[dev]'
	touch .venv/serving .venv/testing $@
