"""Shared fixtures. All JVM tests use one SparkSession, of the kind that SUBDATA_TEST_SPARK names."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from spark_subdata.cli.flights import load_flights
from spark_subdata.sources.parquet.source import ParquetSource
from tests.sessions import start_session

DATA = Path(__file__).parent / "data"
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


def write_parts(table, folder, parts=3, row_group_size=None):
    """Write a frame or table as consecutive files: ``parts`` of them, or cut at the given rows."""
    if isinstance(table, pd.DataFrame):
        table = pa.Table.from_pandas(table, preserve_index=False)
    cuts = np.linspace(0, len(table), parts + 1).astype(int) if isinstance(parts, int) else [0, *parts, len(table)]
    folder.mkdir(parents=True)
    for i, (start, end) in enumerate(itertools.pairwise(cuts)):
        pq.write_table(table.slice(start, end - start), folder / f"part-{i:04}.parquet", row_group_size)
    return folder


@pytest.fixture(params=ROUTES)
def route(request, tmp_path):
    """A function that puts a pandas frame or Arrow table on this route."""
    numbers = itertools.count()

    def place(table, parts=3):
        if request.param == "memory":
            return table
        folder = write_parts(table, tmp_path / f"table{next(numbers)}", parts)
        if request.param == "parquet-threads":
            return ParquetSource(folder, None)
        spark = request.getfixturevalue("spark")
        return ParquetSource(folder, spark) if request.param == "parquet-spark" else spark.read.parquet(str(folder))

    place.name = request.param
    return place


def as_pandas(rows):
    return rows if isinstance(rows, pd.DataFrame) else rows.toPandas()


@pytest.fixture(scope="session")
def flights():
    return load_flights()


def linear_frame(n, p, seed=0, sigma=1.0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.standard_normal((n, p)), columns=[f"x{j + 1}" for j in range(p)])
    return frame.assign(y=1 + frame.sum(axis=1) + sigma * rng.standard_normal(n))
