PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
# pip compiles no editable package, and PYTHONDONTWRITEBYTECODE would leave that to every start.
PRECOMPILE := $(BIN)/python -m compileall -q proto ccsds fusion server clients

.PHONY: demo test lint bench prove

demo: .venv/installed
	$(BIN)/orbfuse demo

test: .venv/installed-dev
	$(BIN)/pytest --numprocesses auto --dist loadfile --no-loadscope-reorder

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-peers
	@$(BIN)/python -m benchmarks.speed

prove: .venv/installed-dev
	@$(BIN)/python -m benchmarks.prove

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "orbfuse needs Python 3.11 or later: run make with PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing orbfuse into .venv"
	$(PIP) --editable .
	@$(PRECOMPILE)
	@touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing orbfuse and its test tools into .venv"
	$(PIP) --editable '.[dev]'
	@$(PRECOMPILE)
	@touch $@ .venv/installed

# Without the peers, the benchmark still times orbfuse and says what it leaves out.
.venv/installed-peers: .venv/installed
	@echo "Installing Orekit and satkit into .venv"
	-$(PIP) --editable '.[peers]' && touch $@
