"""Shared fixtures. All JVM tests use one SparkSession, of the kind that SUBDATA_TEST_SPARK names."""

import functools
import itertools
import os
import sys
import tempfile
from pathlib import Path

import pytest

import spark_subdata as sd
from spark_subdata import datasets
from spark_subdata.kernels import jit
from tests.sessions import SPARK_ONLY, start_session
from tests.tables import on_threads, write_parts
from tests.thresholds import override

# Set before any JVM starts, so that its workers have it too.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
# numba's cache does not tell kernels with bounds checks from others, so the tests have their own.
os.environ["NUMBA_BOUNDSCHECK"] = "1"
os.environ["NUMBA_CACHE_DIR"] = os.path.join(sys.prefix, "checked-kernels")
# So that no test's rounding depends on how much ran before it. Some tests turn the kernels on.
jit.VALUES_BEFORE_COMPILING = 0 if os.environ.get("SUBDATA_TEST_COMPILED") else 2**62

ROUTES = [
    "memory",
    "parquet-threads",
    pytest.param("parquet-spark", marks=pytest.mark.spark),
    pytest.param("dataframe", marks=pytest.mark.spark),
]


def pytest_collection_modifyitems(items):
    for item in items:
        if "spark" in item.fixturenames:
            item.add_marker(pytest.mark.spark)
    # A live session would pull sd.parquet and the commands onto Spark, so tests without it go first.
    items.sort(key=lambda item: item.get_closest_marker("spark") is not None)


@pytest.fixture(scope="session")
def spark_folder(tmp_path_factory):
    return tmp_path_factory.mktemp("spark")


@pytest.fixture(scope="session")
def spark(spark_folder):
    session = start_session(spark_folder)
    yield session
    session.stop()


@pytest.fixture
def spark_only(spark, spark_folder):
    """A new folder, and a name for it that only Spark knows."""
    folder = Path(tempfile.mkdtemp(prefix="t", dir=spark_folder / "lake"))
    return folder, f"{SPARK_ONLY}/{folder.name}"


@pytest.fixture
def settings(spark):
    """A function that changes Spark's settings for this test."""
    originals = {}

    def change(name, value):
        originals.setdefault(name, spark.conf.get(name, None))
        spark.conf.set(name, value)

    yield change
    for name, value in originals.items():
        spark.conf.unset(name) if value is None else spark.conf.set(name, value)


@pytest.fixture
def automatic_route(settings):
    """As users have it: a plain Parquet scan goes direct."""
    settings("spark.subdata.direct", "true")


@pytest.fixture
def thresholds(monkeypatch):
    """A function that overrides some of the package's thresholds for this test, in this process."""

    return functools.partial(override, monkeypatch)


@pytest.fixture(params=ROUTES)
def route(request, tmp_path):
    """A function that puts a pandas frame or Arrow table on this route."""
    numbers = itertools.count()

    def place(table, parts=3):
        if request.param == "memory":
            return table
        folder = write_parts(table, tmp_path / f"table{next(numbers)}", parts)
        if request.param == "parquet-threads":
            source = on_threads(folder)
            source.runner.cores = 2  # As on Spark, so that counts of passes hold on any machine.
            return source
        spark = request.getfixturevalue("spark")
        return sd.parquet(folder, spark=spark) if request.param == "parquet-spark" else spark.read.parquet(str(folder))

    place.name = request.param
    return place


@pytest.fixture(scope="session")
def flights():
    return datasets.flights()
