PYTHON ?= python3
BIN = .venv/bin
PIP = $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test test-slow lint docs bench bench-build notebooks install-check floors

demo: .venv/.product
	$(BIN)/pyomo-dro demo

test: .venv/.tools
	$(BIN)/pytest --numprocesses auto --dist worksteal -m "not slow"

test-slow: .venv/.tools
	$(BIN)/pytest --numprocesses auto --dist worksteal -m slow

lint: .venv/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.tools
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/manual

bench: .venv/.product
	$(PIP) --editable ".[bench]"
	$(BIN)/python benchmarks/targets.py

bench-build: .venv/.product
	$(BIN)/python benchmarks/build_scaling.py

notebooks: .venv/.tools
	$(BIN)/python notebooks/run.py

install-check: .venv/.tools
	bash .ci/install-check

floors: .venv/.tools
	bash .ci/floors

.venv/.product: setup.cfg
	$(PYTHON) -m venv .venv
	$(PIP) --editable .
	touch $@

.venv/.tools: .venv/.product
	$(PIP) --editable ".[dev]"
	for solver in cplex gurobipy pyscipopt; do \
	    $(PIP) --only-binary :all: $$solver || echo "No wheel of $$solver here; it goes untested."; \
	done
	touch $@
