# `make run` and `make test` need only Python 3.11+ and make. Pass options with ARGS, as in
#   make run ARGS="--listen 127.0.0.1:7432"      make test ARGS="-k revoke"

PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
# The build tools come from .venv, as constraints don't reach pip's isolated builds.
BUILD_TOOLS := hatchling editables
INSTALL_SELF := $(INSTALL) --no-build-isolation --editable
JOBS ?= auto

.PHONY: run demo test test-installation test-upgrade test-extensions test-runner tripwire compliance bench lint format dashboard pins

run: .venv/installed
	@exec $(BIN)/rolegate serve $(ARGS)

demo: .venv/installed
	@exec $(BIN)/rolegate demo $(ARGS)

test: lint
	$(BIN)/python -m pytest --numprocesses $(JOBS) --dist loadfile $(ARGS)

# Needs the network. It installs the last commit, not the work tree.
test-installation: .venv/installed-dev
	$(BIN)/python -m pytest tests/installation/check_installation.py $(ARGS)

# Too slow for `test`. Needs PostgreSQL 15 to 18, or micromamba to install them.
test-upgrade: .venv/installed-dev
	$(BIN)/python -m pytest tests/e2e/major/check_major.py $(ARGS)

# Needs Debian's postgresql-15-postgis-3 and postgresql-15-pgtap.
test-extensions: .venv/installed-dev
	$(BIN)/python -m pytest tests/e2e/catalog/check_extensions.py $(ARGS)

# Too slow for `test`. Needs Debian's PostgreSQL with its server headers, and gcc.
test-runner: .venv/installed-dev
	ROLEGATE_TEST_RUNNER=1 $(BIN)/python -m pytest --numprocesses $(JOBS) --dist loadfile tests/e2e $(ARGS)
	$(BIN)/python -m pytest tests/e2e/privileges/check_runner.py tests/e2e/privileges/check_no_superuser.py $(ARGS)

# Too slow for `test`. Needs Debian's PostgreSQL.
tripwire: .venv/installed-dev
	$(BIN)/python -m pytest tests/e2e/rights/check_tripwire.py $(ARGS)

# Needs the network and Debian's PostgreSQL.
compliance: .venv/installed-dev
	$(BIN)/python -m tests.compliance.sqlalchemy_suite $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: .venv/installed-dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

dashboard: .venv/installed-dev
	$(BIN)/python grafana/generate.py > grafana/dashboards/rolegate.json

bench: .venv/installed-dev
	@$(INSTALL_SELF) '.[bench]'
	$(BIN)/python -m bench --chart docs/performance.svg $(ARGS)

# Pins what is not pinned yet, and drops what is no longer needed. To upgrade a package, delete its line first.
pins: | $(BIN)/pip
	scratch="$$(mktemp -d)" && trap 'rm -rf "$$scratch"' EXIT && \
	  $(BIN)/python -m venv "$$scratch" && \
	  "$$scratch/bin/pip" install --quiet --no-compile --constraint constraints.txt $(BUILD_TOOLS) '.[dev,bench]' && \
	  pins="$$("$$scratch/bin/pip" list --format freeze --exclude rolegate --exclude pip --exclude setuptools)" && \
	  printf '%s\n' '# The versions that make installs. Written by `make pins`.' "$$pins" > constraints.txt

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit("Rolegate needs Python 3.11+: try make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	@echo "Setting up .venv"
	@$(PYTHON) -m venv .venv

# The machine may have no PostgreSQL client, so the embedded server's are linked into .venv/bin.
.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	@$(INSTALL) $(BUILD_TOOLS)
	@$(INSTALL_SELF) .
	@programs="$$($(BIN)/python -c 'from proxy.embedded import wheel_bin; print(wheel_bin())')" && \
	  for name in psql pgbench pg_dump pg_dumpall pg_restore; do ln -sf "$$programs/$$name" $(BIN)/$$name; done
	@touch $@

.venv/installed-dev: .venv/installed
	$(INSTALL_SELF) '.[dev]'
	@touch $@
