# Every target first makes .venv, on top of the active DOLFINx environment if there is one.
PYTHON = .venv/bin/python
MPIEXEC ?= $(firstword $(wildcard .venv/bin/mpiexec) mpiexec)
RANKS ?= 2 3

# Open MPI wants permission for more ranks than cores, and to run as root in a container.
export OMPI_MCA_rmaps_base_oversubscribe = 1
export PRTE_MCA_rmaps_default_mapping_policy = :oversubscribe
export OMPI_ALLOW_RUN_AS_ROOT = 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM = 1

.PHONY: demo test lint bench environment

demo: environment
	$(PYTHON) demos/diffusion_wave.py

test: environment
	$(PYTHON) -m pytest -q
	for ranks in $(RANKS); do \
		$(MPIEXEC) -n $$ranks $(PYTHON) -m pytest -q -x -p no:cacheprovider || exit 1; \
	done

lint: environment
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	$(PYTHON) -m mypy

bench: environment
	$(PYTHON) benchmarks/dense.py

environment:
	@bash tools/environment.sh
