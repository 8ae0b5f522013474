PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-device lint

demo: $(VENV)/installed
	$(BIN)/procti demo

test: $(VENV)/installed
	$(BIN)/pytest -n 2 --dist loadgroup --no-loadscope-reorder

# On whatever device JAX finds. For an accelerator, first add its extra: .venv/bin/pip install ".[cuda]"
test-device: $(VENV)/installed
	PROCTI_TEST_DEVICE=1 $(BIN)/pytest -m on_device

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# pip would compile on one core. A file that does not compile is no reason to stop, as with pip.
$(VENV)/installed: setup.cfg requirements.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile -r requirements.txt -e ".[dev]"
	-$(BIN)/python -m compileall -qq -j 0 $(VENV) procti_jax experiments
	touch $@
