PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: setup run test test-slow lint docs notebooks signatory accuracy coverage crosscheck bench

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

run: $(READY)
	$(BIN)/python scripts/train.py --config configs/lookback.yaml

test: $(READY)
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: $(READY)
	$(BIN)/pytest -q -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	PATH="$(CURDIR)/$(BIN):$$PATH" mkdocs build --strict

notebooks: $(READY)
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter execute --inplace notebooks/*.ipynb

# signatory's build imports torch, so it cannot be an ordinary dependency.
signatory: $(READY)
	$(BIN)/pip install --quiet wheel ninja setuptools
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/pip install --quiet --no-build-isolation --no-deps signatory==1.2.6.1.9.0

accuracy: $(READY)
	$(BIN)/python -m benchmarks.accuracy.risk
	$(BIN)/python -m benchmarks.accuracy.calibration
	$(BIN)/python -m benchmarks.accuracy.equations
	$(BIN)/python -m benchmarks.accuracy.short_training
	$(BIN)/python -m benchmarks.accuracy

coverage: $(READY)
	$(BIN)/python -m benchmarks.accuracy.coverage

crosscheck: $(READY)
	$(BIN)/python -m benchmarks.accuracy.crosscheck $(ARGS)
	$(BIN)/python -m benchmarks.accuracy.crosscheck --choices $(ARGS)
	$(BIN)/python -m benchmarks.accuracy.random_baskets $(ARGS)
	$(BIN)/python -m benchmarks.accuracy.random_equations $(ARGS)
	$(BIN)/python -m benchmarks.accuracy.random_equations --feedback $(ARGS)

bench: signatory
	$(BIN)/python -m benchmarks.speed
