PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
OLD_VENV := .venv-oldest
export PATH := $(BIN):$(PATH)
export PYSPARK_PYTHON := $(BIN)/python
export SPARK_LOCAL_IP ?= 127.0.0.1
# Else every Python worker would compile each module again.
unexport PYTHONDONTWRITEBYTECODE
SUBMIT := $(BIN)/spark-submit --master 'local[*]' \
	--driver-java-options -Dlog4j2.configurationFile=conf/log4j2.properties
# The tests that the other kinds of Spark run.
MARK ?= spark

.PHONY: bench coverage demo docs docs-outputs flights java jobs laws lint reproduce same-numbers test test-cluster test-compiled \
	test-connect test-hosts test-install test-jvm test-plain test-plain-and-oldest test-spark35

# Most installed modules are never imported, so Python compiles each only when it is.
$(VENV)/installed: setup.cfg pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[spark,delta,iceberg,demo,dev]'
	touch $@

$(OLD_VENV)/installed: setup.cfg tests/oldest-requirements.txt
	test -x $(OLD_VENV)/bin/python || $(PYTHON) -m venv $(OLD_VENV)
	$(PYTHON) scripts/lower-bounds > $(OLD_VENV)/lower-bounds.txt
	$(OLD_VENV)/bin/python -m pip install --quiet --no-compile -r tests/oldest-requirements.txt -r $(OLD_VENV)/lower-bounds.txt
	touch $@

java:
	@scripts/ensure-java

flights: $(VENV)/installed
	$(BIN)/spark-subdata demo --data-only --output output/flights --overwrite

demo: java $(VENV)/installed
	$(SUBMIT) jobs/demo.py --output output/demo --overwrite

jobs: java flights
	$(SUBMIT) jobs/select_rows.py --config conf/select.toml --overwrite
	for job in iboss subsample glm glm_by predict margins means contrast anova penalized jackknife experiment simulate \
		debiased score_test multinomial quantreg; do \
		$(SUBMIT) jobs/$$job.py --config conf/$$job.toml --overwrite || exit; done
	for model in panel instruments counts; do $(SUBMIT) jobs/glm.py --config conf/$$model.toml --overwrite || exit; done
	$(SUBMIT) jobs/glm.py --config conf/glm.toml --where 'month < 12' --output output/nightly --overwrite
	$(SUBMIT) jobs/update.py --config conf/update.toml
	$(SUBMIT) jobs/compare.py --config conf/compare.toml --overwrite

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The site goes to output/site. A broken link fails it.
docs: $(VENV)/installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

# Writes what the examples print, and their pictures, into the docs. ONLY picks pages or functions.
docs-outputs: java $(VENV)/installed
	$(BIN)/python -m tests.docs.rewrite $(ONLY)

# Two chains of about the same length.
test: java
	$(MAKE) --jobs 2 lint docs $(OLD_VENV)/installed
	$(MAKE) --jobs 2 --output-sync=line test-plain-and-oldest test-jvm

test-plain-and-oldest: test-plain
	$(MAKE) test-compiled
	$(MAKE) test-spark35 MARK=smoke

test-plain: $(VENV)/installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -m 'not spark and not hosts'

# The tests that lean most on the routines with two forms, with the kernels in place of NumPy.
test-compiled: $(VENV)/installed
	SUBDATA_TEST_COMPILED=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -m 'not spark' tests/design tests/laws/test_routes.py \
		tests/methods/glm/test_first_pass.py tests/methods/subdata/test_select.py tests/methods/test_tall.py

test-jvm: java $(VENV)/installed
	$(BIN)/pytest -m spark
	$(MAKE) --jobs 1 test-connect test-cluster MARK=smoke

test-connect: java $(VENV)/installed
	SUBDATA_TEST_SPARK=connect $(BIN)/pytest -m '$(MARK) or connect'

test-cluster: java $(VENV)/installed
	SUBDATA_TEST_SPARK=cluster $(BIN)/pytest -m $(MARK)

# A standalone cluster of three hosts on this machine. It needs root, and else says why it cannot run.
test-hosts: java $(VENV)/installed
	scripts/on-own-network $(BIN)/pytest -m hosts

test-spark35: java $(OLD_VENV)/installed
	PYTHONPATH=$(CURDIR) PATH=$(abspath $(OLD_VENV))/bin:$$PATH $(OLD_VENV)/bin/pytest -m '$(MARK) or oldest'

# The long form of the laws. Each LAW_SEED tries other examples.
laws: java $(VENV)/installed
	LAW_FACTOR=$(or $(LAW_FACTOR),20) $(BIN)/pytest tests/laws

# Lines that no test runs, in the driver or in Spark's workers.
coverage: java $(VENV)/installed
	$(BIN)/coverage erase
	$(MAKE) --jobs 2 covered-spark covered-not-spark
	$(BIN)/coverage combine --quiet
	$(BIN)/coverage report

covered-%:
	COVERAGE_FILE=$(CURDIR)/.coverage COVERAGE_RCFILE=$(CURDIR)/pyproject.toml OPENBLAS_NUM_THREADS=1 \
		$(BIN)/coverage run -m pytest -m '$(subst -, ,$*)'

test-install:
	PYTHON=$(PYTHON) scripts/check-install

# ONLY picks suites or studies, as in: make bench ONLY=iboss
bench: java $(VENV)/installed
	$(BIN)/python -m pip install --quiet --editable '.[bench]'
	Rscript -e 'library(glmnet); library(quantreg)' >/dev/null 2>&1 || scripts/apt-install r-cran-glmnet r-cran-quantreg
	$(BIN)/python -m benchmarks.speed $(ONLY)

# For a change that should alter no result, as in: make same-numbers BASE=main
same-numbers: java $(VENV)/installed
	$(BIN)/python -m benchmarks.same_numbers $(BASE)

reproduce: $(VENV)/installed
	$(BIN)/python -m benchmarks.studies $(ONLY)
