PYTHON ?= python3
BIN := .venv/bin
DIM ?= 5

.PHONY: demo test lint bench bench-all paper tutorials

demo: .venv/core
	$(BIN)/gpytorch-precon rosenbrock --method preconditioning --dim $(DIM)

test: .venv/test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: .venv/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/core
	$(BIN)/python benchmarks/speed.py

bench-all: bench .venv/test
	$(BIN)/python -m pip install -q -c constraints.txt -e '.[bench]'
	$(BIN)/python benchmarks/cutest.py
	$(BIN)/python benchmarks/optimizer.py
	$(BIN)/python benchmarks/wings.py
	$(BIN)/python benchmarks/atoms.py
	$(BIN)/python benchmarks/accuracy.py $(B777)
	$(BIN)/python benchmarks/bias.py $(B777)
	$(BIN)/python benchmarks/large_data.py
	$(BIN)/python benchmarks/search.py
	$(BIN)/python benchmarks/ripples.py
	$(BIN)/python benchmarks/contradictions.py

paper: .venv/core
	$(BIN)/gpytorch-precon paper --out out

tutorials: .venv/test
	$(BIN)/jupyter execute --inplace tutorials/*.ipynb

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/core: setup.cfg constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q -c constraints.txt -e .
	touch $@

.venv/test: setup.cfg constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q -c constraints.txt -e '.[test]'
	touch $@ .venv/core
