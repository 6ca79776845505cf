PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo docs guides figures test test-platforms test-long test-device test-versions lint

demo: .venv/installed
	$(BIN)/python experiments/demo.py

docs: .venv/installed
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . site
	cp site/README.html site/index.html

guides: .venv/installed
	for guide in docs/guides/*.md; do $(BIN)/python docs/run_guide.py $$guide || exit 1; done

figures: .venv/installed
	$(BIN)/python experiments/reproduce.py draw

test: .venv/installed
	$(BIN)/pytest -n 2 --dist loadfile

test-platforms: .venv/installed
	$(BIN)/pytest -n 2 -m platforms

test-long: .venv/installed
	$(BIN)/pytest -n 2 -m slow

test-device: .venv/installed
	$(BIN)/python benchmarks/device.py

test-versions:
	$(PYTHON) .ci/versions.py

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
