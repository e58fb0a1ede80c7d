# Every target installs what it needs first: see docs/installation.md.
.PHONY: demo test test-long test-studies docs lint bench validate install image container

demo: install
	tools/run femda run fin -o femda-output
	@tools/install --usage

# Each core takes one file at a time, with one BLAS thread. The runs under mpirun follow, with the cores to themselves.
# Many tests start Python anew, so its bytecode must be kept.
PYTEST = tools/run env PYTHONDONTWRITEBYTECODE= OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python -m pytest
EACH_CORE = --numprocesses auto --maxprocesses 4 --dist loadfile

test: install
	$(PYTEST) $(EACH_CORE) -m "not slow and not ranks"
	$(PYTEST) -m "not slow and ranks"
	@tools/install --usage

test-long: install
	$(PYTEST) $(EACH_CORE) -m "slow and not study and not ranks"
	$(PYTEST) -m "slow and ranks"

test-studies: install
	$(PYTEST) $(EACH_CORE) -m study

docs: install
	tools/run python -m pip install --quiet --disable-pip-version-check --editable '.[docs]'
	tools/run env NO_MKDOCS_2_WARNING=1 mkdocs build --strict

lint: install
	tools/run ruff check .
	tools/run ruff format --check .
	tools/run mypy
	@tools/install --usage

bench: install
	tools/run python -m pip install --quiet --editable '.[compare]'
	tools/run python benchmarks/run.py $(CASES)

# DATA holds the measured data: see docs/validation.md.
DATA ?= ../shared/data
validate: install
	tools/run python -m pip install --quiet --editable '.[compare]'
	tools/run python validation/run.py $(DATA) $(CASES)

install:
	@tools/install

image:
	tools/container image

container:
	tools/container check
