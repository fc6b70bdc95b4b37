PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
export ORT_DISABLE_TELEMETRY := 1

.PHONY: serve demo test lint fuzz evaluate bench

serve: .venv/serving
	$(BIN)/fewbit-rx serve

demo: .venv/serving
	$(BIN)/fewbit-rx demo

test: .venv/developing
	$(BIN)/pytest

lint: .venv/developing
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy --strict

fuzz: .venv/developing
	FUZZ_EXAMPLES=50000 $(BIN)/pytest tests/http/test_fuzz.py -k parser

evaluate bench: .venv/developing
	$(BIN)/fewbit-rx $@ --out results/$@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/serving: pyproject.toml | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/developing: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[dev]'
	touch $@ .venv/serving
