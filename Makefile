PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)
export PYSPARK_PYTHON := $(BIN)/python
export SPARK_LOCAL_IP ?= 127.0.0.1
SUBMIT := $(BIN)/spark-submit --master 'local[*]' \
	--driver-java-options -Dlog4j2.configurationFile=conf/log4j2.properties

.PHONY: demo flights test lint bench java

$(VENV)/installed: setup.cfg pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[spark,demo,dev]'
	touch $@

java:
	@scripts/ensure-java

flights: $(VENV)/installed
	$(BIN)/spark-subdata demo --data-only --output output/flights --overwrite

demo: java flights
	$(SUBMIT) jobs/iboss.py --config conf/iboss.toml --overwrite

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: java lint
	$(BIN)/pytest

# ONLY picks suites, as in: make bench ONLY=iboss
bench: java $(VENV)/installed
	$(BIN)/python -m pip install --quiet --editable '.[bench]'
	Rscript -e 'library(glmnet)' >/dev/null 2>&1 || scripts/apt-install r-cran-glmnet
	$(BIN)/python -m benchmarks.speed $(ONLY)
