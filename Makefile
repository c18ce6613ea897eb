PYTHON ?= python3
export PATH := $(CURDIR)/.venv/bin:$(PATH)
export DVC_NO_ANALYTICS := 1

.PHONY: run test pytest lint install install-dev pipeline results

# The report stage prints the results. If DVC skips it, they are printed here.
run: install
	@test -e .git || .venv/bin/python -m dvc config --local core.no_scm true
	@touch .venv/started
	.venv/bin/python -m dvc repro
	@test reports/index.html -nt .venv/started || .venv/bin/python -m voltvar results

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

# dvc.yaml and stages/, from the table of stages and the imports.
pipeline: install
	.venv/bin/python -m voltvar.workflow.pipeline_files

# A virtual environment holds absolute paths, so one that was moved or copied is made again.
install:
	@test "$$(cat .venv/home 2>/dev/null)" = "$$(pwd -P)" || \
		{ rm -rf .venv && $(PYTHON) -m venv .venv && echo "$$(pwd -P)" > .venv/home; }
	@$(call installed,.,installed)

# The tests, the linters and Ray, which a run does not need.
install-dev: install
	@$(call installed,'.[dev]',installed-dev)

installed = cat requirements.lock pyproject.toml | cmp -s - .venv/$(2) || { \
	echo "Installing into .venv. This takes a few minutes, once." && \
	.venv/bin/python -m pip install --quiet -c requirements.lock -e $(1) && \
	cat requirements.lock pyproject.toml > .venv/$(2); }

# The published table: five to ten hours of one core. It resumes if it is stopped.
SMALL := @case33bw,case69
results: install-dev
	.venv/bin/python -m voltvar sweep --name published --feeders case33bw case69 case118zh --seeds 0 1 2 --methods \
		none optimum opf_approximate opf_feedback opf_repeated opf_calibrated droop \
		$(foreach name,alsac alsac_local,$(name) $(name)_pretrained $(name)_actor_only $(name)_layer_only) \
		alsac_online sac_tuned alsac_paper_gamma@case33bw \
		alsac_paper $(addsuffix $(SMALL),sac_0.5 sac_5 ddpg_0.5 ddpg_5)
	.venv/bin/python benchmarks/publish.py reports/sweeps/published
