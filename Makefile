PYTHON ?= python3
BIN := .venv/bin
PACKAGES := cli configs daemon decode gf man protocol scheduler store systemd testbed

# The editable install links each file by name, so it is redone whenever the list changes.
FILES := $(shell find $(PACKAGES) -type f -not -name '*.pyc' | sort | cksum | cut -d' ' -f1)
INSTALL := @test -w .venv || { echo "Another user set this up: use sudo, or run 'sudo make clean'" >&2; exit 1; }; \
	echo "Installing into .venv"; $(BIN)/pip install --quiet --config-settings editable_mode=strict --editable

# The tests start hundreds of daemons and commands, which must not each compile the source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint format man bench reproduce clean

demo: .venv/lab-$(FILES)
	@scripts/need-tools ping
	@$(BIN)/ferry lab run demo

test: lint
	@scripts/need-tools ip ping iperf3 nft git systemd-analyze
	$(BIN)/pytest --numprocesses 3 --dist worksteal $(ARGS)

test-all:
	$(MAKE) test ARGS=--long

lint: .venv/dev-$(FILES)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

format: .venv/dev-$(FILES)
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

man: .venv/lab-$(FILES)
	PYTHONPATH=scripts $(BIN)/python -m manpages

bench: .venv/dev-$(FILES)
	@scripts/need-tools ip ping iperf3 nft kcptun-client mptcpize
	PYTHONPATH=tests $(BIN)/python benchmarks/run.py $(ARGS)

reproduce: .venv/lab-$(FILES)
	PYTHONPATH=benchmarks:tests $(BIN)/python -m reproduce $(ARGS)

clean:
	rm -rf .venv build dist *.egg-info .*_cache .hypothesis

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "ferryd needs Python 3.11 or later: make PYTHON=python3.11" >&2; exit 1; }
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || scripts/need-tools python3-venv
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet 'pip>=23.1'

.venv/lab-$(FILES): pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[lab]'
	@rm -f .venv/lab-* .venv/dev-* && touch $@

.venv/dev-$(FILES): pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[lab,dev]' --no-compile
	@rm -f .venv/lab-* .venv/dev-* && touch $@ .venv/lab-$(FILES)
