# Every target installs what it needs first: see docs/installation.md.
.PHONY: demo test lint install image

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

install:
	@tools/install

image:
	tools/container image
