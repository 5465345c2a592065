PYTHON ?= python3
# A command to run the demo and the tests under, such as one that cuts Ray off from the network.
SANDBOX ?=
LEFT_OUT ?= slow or ci
QUICK = tests/core tests/transport tests/adversaries tests/*/test_parts.py tests/config tests/tables tests/test_releases.py

.PHONY: install demo test test-quick test-slow lint docs reference pictures

# Most of these packages' modules are never imported. Python compiles the others once, if it may keep the result.
unexport PYTHONDONTWRITEBYTECODE
INSTALL = .venv/bin/pip install --quiet --no-compile -c constraints.txt

install: .venv/installed

.venv/runs: pyproject.toml constraints.txt
	test -x .venv/bin/pip || $(PYTHON) -m venv .venv
	$(INSTALL) torch
	$(INSTALL) -e .
	touch $@

.venv/installed: .venv/runs
	$(INSTALL) -e '.[dev]'
	touch $@

demo: .venv/runs
	@echo "The demo orders stock from a model that is undertrained on purpose. With a good model, robustness gains less."
	@$(SANDBOX) .venv/bin/gdro tune demo

test: install
	$(SANDBOX) .venv/bin/pytest -q -n 2 --dist loadgroup -m "not ($(LEFT_OUT))" -rs --durations 8

test-quick: install
	.venv/bin/pytest -q -n 2 -m "not (slow or ci)" $(QUICK)

test-slow: install
	$(SANDBOX) .venv/bin/pytest -q -m "slow or ci"

lint: install
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

docs: install
	.venv/bin/mkdocs build --quiet

reference: install
	.venv/bin/python docs/config_reference.py

pictures: install
	cd docs/gallery && for script in *.py; do ../../.venv/bin/python $$script || exit 1; done
