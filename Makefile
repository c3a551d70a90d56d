PYTHON ?= python3
BIN := .venv/bin
OLDEST := .venv-oldest

.PHONY: demo test test-exhaustive test-all test-oldest test-cuda test-wheel lint docs notebooks benchmarks

demo: .venv/has-demo
	$(BIN)/proxtorch demo

test: .venv/has-test
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not exhaustive"

test-exhaustive: .venv/has-test
	$(BIN)/pytest -q -n 2 --dist worksteal -m exhaustive

test-all: .venv/has-test
	$(BIN)/pytest -q -n 2 --dist worksteal

# The oldest imagecodecs reads 12-bit TIFFs, but cannot write the one that a test starts from.
test-oldest: $(OLDEST)/has-test
	$(OLDEST)/bin/pytest -q -n 2 --dist worksteal -m "not exhaustive" \
		--deselect "tests/test_io.py::test_tiff_samples[stored2-options2-expected2]"

test-cuda: .venv/has-test
	$(BIN)/pytest -q --device cuda

# A new environment takes the wheel, and borrows only the dependencies from .venv.
test-wheel: .venv/has-test
	set -e; folder=$$(mktemp -d); trap 'rm -rf "$$folder"' EXIT; \
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir "$$folder" .; \
	$(BIN)/python -m venv "$$folder/venv"; \
	"$$folder/venv/bin/pip" install --quiet --no-deps "$$folder"/*.whl; \
	where='import sysconfig; print(sysconfig.get_path("purelib"))'; \
	$(BIN)/python -c "$$where" > "$$("$$folder/venv/bin/python" -c "$$where")/borrowed.pth"; \
	cp docs/demo.jpg "$$folder"; cd "$$folder"; \
	venv/bin/proxtorch restore demo.jpg -o restored.png --model learned

docs: .venv/has-docs
	$(BIN)/mkdocs build

notebooks: .venv/has-notebooks
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb
	$(BIN)/python docs/pictures/draw.py

benchmarks: .venv/has-benchmarks
	$(BIN)/python benchmarks/run.py --device cpu --write

lint: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Byte-compiling all of PyTorch takes longer than the tests gain from it, so each module is
# compiled when it is first imported.
unexport PYTHONDONTWRITEBYTECODE
.venv/has-test: PIP_FLAGS := --no-compile

.PRECIOUS: .venv/has-%
.venv/has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) --constraint constraints.txt --editable ".[$*]"
	touch $@

# Some of the oldest versions have no wheels for a Python later than 3.12.
$(OLDEST)/has-test: pyproject.toml constraints-oldest.txt
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet --no-compile --constraint constraints-oldest.txt --editable ".[test]"
	touch $@
