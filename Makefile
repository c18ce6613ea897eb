PYTHON ?= python3
export PATH := $(CURDIR)/.venv/bin:$(PATH)
export DVC_NO_ANALYTICS := 1

.PHONY: run live test pytest lint docs install install-dev install-docs pipeline results

# The report stage prints the results. If DVC skips it, they are printed here.
run: install
	@test -e .git || .venv/bin/python -m dvc config --local core.no_scm true
	@touch .venv/started
	.venv/bin/python -m dvc repro
	@test reports/index.html -nt .venv/started || .venv/bin/python -m voltvar results

# The live service against the emulator, on a small study in live/demo.
live: install
	@$(call installed,'.[live]',installed-live)
	scripts/live_demo.sh

# The checks run beside the tests, since they use only one core.
test: install-dev
	$(MAKE) --no-print-directory --jobs 2 lint pytest

pytest: install-dev
	.venv/bin/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder

lint: install-dev
	.venv/bin/python -m ruff check .
	.venv/bin/python -m ruff format --check .
	.venv/bin/python -m mypy
	.venv/bin/lint-imports --no-cache
	$(build-site)

# The two pages that are written from the code, and then the site in site/.
docs: install-docs
	.venv/bin/python scripts/reference.py
	$(build-site)

# A broken link or anchor fails it. With --quiet it would not, since that hides the warnings from --strict too.
build-site = .venv/bin/python -m mkdocs build --strict

# dvc.yaml and stages/, from the table of stages and the imports.
pipeline: install
	.venv/bin/python -m voltvar.workflow.pipeline_files

# A virtual environment holds absolute paths, so one that was moved or copied is made again.
install:
	@test "$$(cat .venv/home 2>/dev/null)" = "$$(pwd -P)" || \
		{ rm -rf .venv && $(PYTHON) -m venv .venv && echo "$$(pwd -P)" > .venv/home; }
	@$(call installed,.,installed)

install-docs: install
	@$(call installed,'.[docs]',installed-docs)

LOWEST_ONNXRUNTIME = $(shell sed -n 's/.*"onnxruntime>=\([0-9.]*\).*/\1/p' pyproject.toml).0

# What a run does not need: the tests, the linters, MkDocs, Ray, and the lowest onnxruntime that exports load on.
install-dev: install
	@$(call installed,'.[dev]',installed-dev)
	@test -d .venv/lowest-onnxruntime/onnxruntime-$(LOWEST_ONNXRUNTIME).dist-info || { rm -rf .venv/lowest-onnxruntime && \
		.venv/bin/python -m pip install --quiet --no-deps --no-compile --target .venv/lowest-onnxruntime \
		onnxruntime==$(LOWEST_ONNXRUNTIME); }

installed = cat requirements.lock pyproject.toml | cmp -s - .venv/$(2) || { \
	echo "Installing into .venv. This takes a few minutes, once." && \
	.venv/bin/python -m pip install --quiet -c requirements.lock -e $(1) && \
	cat requirements.lock pyproject.toml > .venv/$(2); }

# The published tables. It resumes if it is stopped, and `make results-utility` makes one part of them.
# `make results-field SEEDS=0 PUBLISH=--check` runs one seed, and lets the others stand if it agrees with them.
PARTS := utility switched circuits field ideal ablations budget paper
SEEDS := 0 1 2
SMALL := @case33bw,case69
BALANCED := --feeders case33bw case69 case118zh
ALSAC := none optimum droop tuned_settings alsac alsac_pretrained alsac_actor_only
OPFS := opf_feedback opf_calibrated
PLANNED := own_controls opf_hysteresis mpc
UNGUARDED := --feeders case33bw --scenarios ideal --set safety.enabled=false
utility = $(BALANCED) --scenarios utility --methods $(ALSAC) $(OPFS) opf_estimated
switched = --feeders case33bw --scenarios utility+switched --methods $(ALSAC) $(PLANNED)
circuits = --feeders ieee13 ieee34 ieee123 --scenarios utility --methods $(ALSAC) $(PLANNED)
field = $(BALANCED) --scenarios field --methods $(ALSAC) $(OPFS) opf_repeated opf_estimated
ideal = $(BALANCED) --scenarios ideal --methods $(ALSAC) opf_approximate $(OPFS) opf_repeated alsac_layer_only \
	alsac_local alsac_local_pretrained alsac_local_actor_only alsac_online sac_tuned$(SMALL) alsac_paper_gamma@case33bw
ablations = $(UNGUARDED) --methods alsac alsac_plain_lagrangian alsac_scratch
budget = $(UNGUARDED) --set alsac.budget_without_safety_pu=8.0e-7 --methods alsac
paper = $(BALANCED) --scenarios ideal --set dataset.passes=4 --methods alsac_paper \
	$(addsuffix $(SMALL),sac_0.5 sac_5 ddpg_0.5 ddpg_5)

results: $(addprefix results-,$(PARTS))

results-circuits: SEEDS := 0
results-%: install-dev
	.venv/bin/python -m voltvar sweep --name $@ --seeds $(SEEDS) $($*)
	.venv/bin/python benchmarks/publish.py reports/sweeps/$@ $(PUBLISH)
