PYTHON ?= python3
# A wrapper that cuts Ray off from the network, used where there is one beside the checkout.
SANDBOX ?= $(wildcard ../shared/bin/loopback-only)
LEFT_OUT ?= slow or ci

.PHONY: install demo test test-slow lint docs pictures

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	test -x .venv/bin/pip || $(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet -c constraints.txt torch
	.venv/bin/pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@

demo: install
	@echo "The demo orders stock from a model that is undertrained on purpose. With a good model, robustness gains less."
	@$(SANDBOX) .venv/bin/gdro tune demo

test: install
	.venv/bin/python -m compileall -q gdro_dist
	$(SANDBOX) .venv/bin/pytest -q -n 2 --dist loadgroup -m "not ($(LEFT_OUT))" -rs --durations 8

test-slow: install
	$(SANDBOX) .venv/bin/pytest -q -m "slow or ci"

lint: install
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

docs: install
	.venv/bin/mkdocs build --quiet

pictures: install
	cd docs/gallery && for script in *.py; do ../../.venv/bin/python $$script || exit 1; done
