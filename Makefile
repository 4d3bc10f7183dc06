# Each target sets up the virtual environment first, if it is missing or setup.cfg has changed.

VENV ?= .venv
ifeq ($(OS),Windows_NT)
PYTHON ?= python
BIN := $(VENV)/Scripts
else
PYTHON ?= python3
BIN := $(VENV)/bin
endif
# The pair that the tests and the measured results use. The package itself accepts a range.
TORCH := torch==2.14.1 torchvision==0.29.1
OLDEST_TORCH := torch==2.6.0 torchvision==0.21.0

.PHONY: demo test test-oldest pytest lint docs benchmark check-device

demo: $(VENV)/.gan
	$(BIN)/torch-vi train digits

# The environment comes first, so that the two jobs do not install at once.
test: $(VENV)/.dev $(VENV)/.docs
	$(MAKE) --jobs 2 lint docs
	$(MAKE) pytest

# It has an environment of its own, which is a download of several GB.
test-oldest:
	$(MAKE) pytest VENV=.venv-oldest TORCH="$(OLDEST_TORCH)"

# By default the files with the fewest tests would come last, and some of those take the longest.
pytest: $(VENV)/.dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# docs/sphinx/conf.py fills build/pages, and the site opens at build/site/index.html.
docs: $(VENV)/.docs
	rm -rf build/pages build/site
	mkdir -p build/pages
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs/sphinx build/pages build/site

benchmark: $(VENV)/.benchmark
	$(BIN)/python benchmarks/step_time.py

DEVICE ?= cuda
check-device: $(VENV)/.dev $(VENV)/.benchmark
	$(BIN)/pytest tests/optim/contract tests/ecosystem/test_devices.py --device $(DEVICE)
	$(BIN)/python benchmarks/step_time.py peers options overhead --device $(DEVICE)

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

# One stamp file for each extra of setup.cfg.
$(VENV)/.gan $(VENV)/.dev $(VENV)/.docs $(VENV)/.benchmark: $(VENV)/.%: setup.cfg | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet $(TORCH) --editable ".[$*]"
	touch $@
