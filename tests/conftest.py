"""Shared fixtures. All JVM tests use one SparkSession, of the kind that SUBDATA_TEST_SPARK names."""

import itertools

import pytest

from spark_subdata.cli.flights import load_flights
from spark_subdata.sources.parquet.source import ParquetSource
from spark_subdata.thresholds import THRESHOLDS
from tests.sessions import start_session
from tests.tables import write_parts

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
def spark(tmp_path_factory):
    session = start_session(tmp_path_factory.mktemp("spark"))
    yield session
    session.stop()


@pytest.fixture
def thresholds(monkeypatch):
    """A function that overrides some of the package's thresholds for this test, in this process."""

    def override(**values):
        for name, value in values.items():
            monkeypatch.setattr(THRESHOLDS, name, value)

    return override


@pytest.fixture(params=ROUTES)
def route(request, tmp_path):
    """A function that puts a pandas frame or Arrow table on this route."""
    numbers = itertools.count()

    def place(table, parts=3):
        if request.param == "memory":
            return table
        folder = write_parts(table, tmp_path / f"table{next(numbers)}", parts)
        if request.param == "parquet-threads":
            source = ParquetSource(folder, None)
            source.runner.cores = 2  # As on Spark, so that counts of passes hold on any machine.
            return source
        spark = request.getfixturevalue("spark")
        return ParquetSource(folder, spark) if request.param == "parquet-spark" else spark.read.parquet(str(folder))

    place.name = request.param
    return place


@pytest.fixture(scope="session")
def flights():
    return load_flights()
