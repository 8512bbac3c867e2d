PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TORCH ?= torch==2.13.0
PIP_FLAGS ?= --quiet
KERNEL_TESTS := tests/search/test_fsss.py tests/search/test_decision.py tests/exact/test_solving.py \
	tests/simulator/test_hashes.py tests/simulator/test_actions.py

.PHONY: install demo test test-bounds test-lowest lint docs

install: $(VENV)/installed

# Torch comes first and pinned: left open, pip may fetch gigabytes of GPU libraries.
# A platform that lacks that build gets the newest one that it has.
$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install $(PIP_FLAGS) "$(TORCH)" || echo "$(TORCH) is not available; pip will choose another"
	$(BIN)/pip install $(PIP_FLAGS) --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/ippc-ospi run GameOfLife_MDP_ippc2011 10 --fresh --rounds 10 --time-allowed 30

test: install
	$(BIN)/pytest --numprocesses 2 --dist worksteal

# The native kernels again, with Numba's bounds checks and so with a cache of their own.
test-bounds: install
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR="$$(mktemp -d)" $(BIN)/pytest $(KERNEL_TESTS)

# The tests with the lowest version of each declared dependency, in an environment of their own.
test-lowest: install
	$(BIN)/pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)-lowest
	$(BIN)/uv pip install --quiet --python $(VENV)-lowest --resolution lowest-direct --editable ".[dev]"
	$(VENV)-lowest/bin/pytest --numprocesses 2 --dist worksteal

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/python docs/write_api.py
