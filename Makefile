PYTHON ?= python3
BIN := .venv/bin
PACKAGES := cli client configs daemon decode gf man protocol scheduler stick store sync systemd testbed
NETNS_TOOLS := ip iperf3 nft ping setpriv unshare

# The editable install links each file by name, so it is redone whenever the list changes.
FILES := $(shell find $(PACKAGES) -type f -not -name '*.pyc' | sort | cksum | cut -d' ' -f1)
STAMPS := .venv/lab-* .venv/dev-* .venv/bench-*
INSTALL := @test -w .venv || { echo "Another user set this up: use sudo, or run 'sudo make clean'" >&2; exit 1; }; \
	echo "Installing into .venv"; $(BIN)/pip install --quiet --config-settings editable_mode=strict --editable

# The tests start hundreds of daemons and commands, which must not each compile the source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all test-hosts fuzz lint format man bench reproduce campaign clean
.PHONY: vm-demo vm-systemd vm-wifi vm-tools

demo: .venv/lab-$(FILES)
	@scripts/need-tools ping
	@$(BIN)/ferry lab run demo

test: lint
	@scripts/need-tools $(NETNS_TOOLS) git mosquitto mosquitto_pub rsync systemd-analyze
	$(BIN)/pytest --numprocesses 3 --dist worksteal $(ARGS)

test-all:
	$(MAKE) test ARGS="--long $(ARGS)"

# Other kernels, file systems and processors; see docs/hosts.md.
test-hosts: .venv/dev-$(FILES)
	@scripts/need-tools $(NETNS_TOOLS) debian-archive-keyring debootstrap git
	$(BIN)/pytest --numprocesses 4 --dist worksteal tests/hosts $(ARGS)

fuzz: .venv/dev-$(FILES)
	PYTHONPATH=tests $(BIN)/python -m fuzz $(ARGS)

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

bench: .venv/bench-$(FILES)
	@scripts/need-tools $(NETNS_TOOLS) debian-archive-keyring kcptun-client mptcpize rsync wg
	PYTHONPATH=tests $(BIN)/python benchmarks/run.py $(ARGS)

reproduce: .venv/lab-$(FILES)
	PYTHONPATH=benchmarks:tests $(BIN)/python -m reproduce $(ARGS)

# Random deployments, each judged against its bound; see docs/campaign.md.
campaign: .venv/lab-$(FILES)
	@$(BIN)/python -m ferryd.testbed.campaign $(ARGS)

# Virtual machines, in namespaces of their own; see docs/vagrant.md.
KERNEL ?= linux-image-amd64
BOX := build/vms/$(KERNEL).box
WITH_VMS := PATH="$(CURDIR)/$(BIN):$$PATH" VAGRANT_CWD=vagrant scripts/with-libvirt $(BOX) sh -ec
TRIAL := pytest --verbose --capture no vagrant/trials

vm-demo: .venv/lab-$(FILES) $(BOX)
	$(WITH_VMS) 'vagrant up --no-tty; vagrant/testbed send $(ARGS)'

vm-systemd vm-wifi: export FERRY_SCENARIO = trials/pair.toml

vm-systemd: .venv/dev-$(FILES) $(BOX)
	$(WITH_VMS) 'vagrant up --no-tty; $(TRIAL)/test_systemd.py $(ARGS)'

vm-wifi: .venv/dev-$(FILES) $(BOX)
	$(WITH_VMS) 'vagrant up --no-tty west; $(TRIAL)/test_wifi.py $(ARGS)'

$(BOX): scripts/make-box pyproject.toml | vm-tools $(BIN)/pip
	PYTHON=$(BIN)/python scripts/make-box $@ $(KERNEL)

vm-tools:
	@scripts/need-tools debootstrap dnsmasq ip iptables libvirtd mke2fs qemu-img \
		qemu-system-x86_64 setpriv ssh unshare vagrant vagrant-libvirt

clean:
	rm -rf .venv build dist *.egg-info .*_cache .hypothesis

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "ferryd needs Python 3.11 or later: make PYTHON=python3.11" >&2; exit 1; }
	@PYTHON=$(PYTHON) scripts/need-tools python3-venv
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet 'pip>=23.1'

.venv/lab-$(FILES): pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[lab]'
	@rm -f $(STAMPS) && touch $@

.venv/dev-$(FILES): pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[lab,dev]' --no-compile
	@rm -f $(STAMPS) && touch $@ .venv/lab-$(FILES)

.venv/bench-$(FILES): pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[lab,dev,bench]'
	@rm -f $(STAMPS) && touch $@ .venv/dev-$(FILES) .venv/lab-$(FILES)
