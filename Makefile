PYTHON ?= python3
BIN := .venv/bin
NODE_BIN := node_modules/.bin
BENCHMARKS ?= agreement robustness speed scale ltown ltown_season street_faults field late_data \
	late_upload public_records forecast optima closed_loop plan_risk isolation water_balance quiet_week \
	sources city_cycle demos ingest month page capacity loop_method tidal

.PHONY: demo test lint bench

demo: .venv/.runtime
	$(BIN)/twin demo $(ARGS)

test: .venv/.dev
	@$(BIN)/twin check config/block9 >/dev/null # compiles the solver once, for all the workers
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: .venv/.dev node_modules/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(NODE_BIN)/biome check --error-on-warnings
	@mkdir -p build
	$(BIN)/python -c 'import json, twin.web.app as a; print(json.dumps(a.bare_app().openapi()))' >build/api.json
	$(NODE_BIN)/openapi-typescript build/api.json --output build/api.d.ts
	$(NODE_BIN)/tsc

bench: .venv/.dev
	for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name || exit; done

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "The twin needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch .venv/.runtime $@

node_modules/.installed: package.json
	npm install --silent --no-package-lock --no-audit --no-fund
	@touch $@
