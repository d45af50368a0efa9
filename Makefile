# docs/running.md and docs/contributing.md describe the targets.
# Paths stay relative, so the folder may have spaces.
PYTHON ?= python3
SCALE ?= quick
ARGS ?=

RUN := .venv/bin/python -m
INSTALL := $(RUN) pip install --disable-pip-version-check --quiet --constraint constraints.txt
# Only the paper scale may write to the committed files.
OUT := $(if $(filter paper,$(SCALE)),--out figures)

# Naming an interpreter replaces a .venv that another version made.
VERSION := -c 'import sys; print(sys.version_info[:3])' 2>&1
ifeq ($(origin PYTHON),command line)
ifneq ($(shell $(PYTHON) $(VERSION)),$(shell .venv/bin/python $(VERSION)))
STALE := another-python
endif
endif

.PHONY: another-python figures rebuild reference lab test check-types check-behaviour test-all recipes book api notebooks bench clean-store

figures: .venv/has-core
	$(RUN) nsmc_lib rebuild --artefacts --scale "$(SCALE)" $(OUT) $(ARGS)

rebuild: .venv/has-core
	$(RUN) nsmc_lib rebuild --scale "$(SCALE)" $(OUT) $(ARGS)

reference: .venv/has-core
	$(RUN) nsmc_lib rebuild --scale paper --only 06a --only 06b --only 07 \
		--only replication_report --out figures -p reference true $(ARGS)

# The address that JupyterLab prints leads to the first notebook too, for a reader who pastes it.
lab: .venv/has-lab .venv/has-posterior
	$(RUN) jupyterlab --LabApp.default_url=/lab/tree/notebooks/01_introduction.ipynb $(ARGS)

# mypy uses one core, and so does pytest while it starts.
test: .venv/has-dev
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	@$(MAKE) --no-print-directory --jobs 2 check-types check-behaviour

check-types:
	$(RUN) mypy

check-behaviour:
	$(RUN) pytest -n 2 -m "not slow" --nbval --share-kernel tests notebooks $(ARGS)

# The last line gives each notebook a new kernel, and compiles for a generic processor, which rounds
# as a reader's machine might.
test-all: test
	$(RUN) pytest -n 2 -m slow tests $(ARGS)
	NUMBA_CPU_NAME=generic $(RUN) pytest -n 2 --nbval notebooks tests/paper/test_figures_are_current.py $(ARGS)

recipes: .venv-recipes/installed
	.venv-recipes/bin/python -m pytest docs/test_recipes.py $(ARGS)

book: .venv/has-book
	rm -rf site
	$(RUN) sphinx --quiet --fail-on-warning --conf-dir docs . site $(ARGS)
	rm -rf site/.doctrees
	@echo "The book is in site/index.html."

api: .venv/has-dev
	.venv/bin/python docs/api_page.py

notebooks: .venv/has-dev
	.venv/bin/python docs/refresh.py $(ARGS)

# Only a part that uses a peer gets its environment, since the peers lack wheels on some machines.
bench: .venv/has-bench $(if $(filter contest,$(or $(ARGS),contest)),.venv-blackjax/installed)
	$(if $(filter speed,$(or $(ARGS),speed)),-$(MAKE) .venv-particles/installed)
	$(RUN) benchmarks $(ARGS)

clean-store:
	rm -rf figures/.store results/*/.store notebooks/results/*/.store

.venv/has-core: pyproject.toml constraints.txt $(STALE)
	@$(PYTHON) -c 'import sys; (3, 11) <= sys.version_info < (3, 15) or sys.exit( \
		"The pinned packages need Python 3.11 to 3.14: name one, as in make PYTHON=python3.12")'
	@$(PYTHON) -c 'import platform, sys; sys.version_info < (3, 14) or \
		(sys.platform, platform.machine()) != ("darwin", "x86_64") or sys.exit( \
		"An Intel Mac needs Python 3.11 to 3.13: name one, as in make PYTHON=python3.13")'
	$(if $(STALE),$(PYTHON) -m venv --clear .venv)
	$(RUN) pip --version >/dev/null 2>&1 || $(PYTHON) -m venv .venv
	@echo "Installing the pinned packages into .venv: about a minute the first time."
	$(INSTALL) --editable .
	@touch $@

# One of the extras in pyproject.toml.
.venv/has-%: .venv/has-core
	$(INSTALL) --editable ".[$*]"
	@touch $@

# The peer `particles` needs NumPy 1, so it gets an environment of its own.
.venv-particles/installed:
	$(PYTHON) -m venv .venv-particles
	.venv-particles/bin/python -m pip install --disable-pip-version-check --quiet particles==0.4
	@touch $@

# JAX is large, and only this peer needs it.
.venv-blackjax/installed:
	$(PYTHON) -m venv .venv-blackjax
	.venv-blackjax/bin/python -m pip install --disable-pip-version-check --quiet blackjax==1.7.1
	@touch $@

# Today's anesthetic needs an older pandas than the pinned one.
.venv-recipes/installed: pyproject.toml
	$(PYTHON) -m venv .venv-recipes
	.venv-recipes/bin/python -m pip install --disable-pip-version-check --quiet --editable ".[recipes]"
	@touch $@
