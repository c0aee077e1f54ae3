PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: install demo docs test lint benchmark-tools

install: .venv/.tools

.venv/.package: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	@echo "Installing stream-rp and its dependencies into .venv ..."
	$(PIP) -e .
	touch $@

.venv/.tools: .venv/.package
	@echo "Installing the development tools ..."
	$(PIP) -e ".[dev]"
	touch $@

demo: .venv/.package
	$(BIN)/stream-rp demo

docs: install
	$(BIN)/sphinx-build --fail-on-warning --quiet --fresh-env docs build/manual
	@echo "The manual is at build/manual/index.html"

test: install
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=.:services $(BIN)/lint-imports

benchmark-tools: install
	$(PIP) -e ".[benchmarks]"
