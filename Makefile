# Every target installs what it needs first: see docs/installation.md.
.PHONY: demo test lint bench validate install image container

demo: install
	tools/run femda run fin -o femda-output
	@tools/install --usage

test: install
	tools/run python -m pytest
	@tools/install --usage

lint: install
	tools/run ruff check .
	tools/run ruff format --check .
	tools/run mypy
	@tools/install --usage

bench: install
	tools/run python -m pip install --quiet --editable '.[compare]'
	tools/run python benchmarks/run.py $(CASES)

# DATA holds fda_nozzle/ and doppler_disk/: see docs/validation.md.
DATA ?= ../shared/data
validate: install
	tools/run python -m pip install --quiet --editable '.[compare]'
	tools/run python validation/run.py $(DATA)

install:
	@tools/install

image:
	tools/container image

container:
	tools/container check
