"""Ordinary calls beside the read, or beside the plain call that they are one step from."""

import functools
import multiprocessing
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import spark_subdata as sd
from spark_subdata import datasets
from tests.simulations.real_designs import public_table

from . import flights
from .harness import Timing, speed_header, start_spark, timed, within
from .panels import ROWS_PER_FILE, written

_ROWS = 10_000_000
_USERS = 1_000_000
FLIGHTS = "arr_delay ~ dep_delay + distance + carrier + origin + dest"
LATE = "late ~ jitter + distance + carrier + origin + dest"
DIAMONDS = "price ~ carat + cut + color + clarity"
DEAR = "dear ~ jitter + cut + color + clarity"


def _resampled(name: str, load: Callable[[], Any]) -> Path:
    table = functools.cache(lambda: pa.Table.from_pandas(load(), preserve_index=False))

    def part_of(part: int) -> pa.Table:
        rng = np.random.default_rng(part)
        drawn = table().take(rng.integers(len(table()), size=ROWS_PER_FILE))
        users = rng.integers(_USERS, size=ROWS_PER_FILE)
        more = {"jitter": rng.standard_normal(ROWS_PER_FILE), "user": users * 7_919, "arm": users % 2}
        return pa.table(dict(zip(drawn.column_names, drawn.columns)) | more)

    return written(name, _ROWS, part_of)


def flights_table() -> Path:
    return _resampled("whole-flights", lambda: datasets.flights().dropna().eval("late = 1.0 * (arr_delay > 15)"))


def diamonds_table() -> Path:
    return _resampled("diamonds", lambda: public_table("ggplot2", "diamonds").eval("dear = 1.0 * (price > 5000)"))


def fit(data: Any, formula: str, **options: Any) -> Any:
    family = "binomial" if formula in (LATE, DEAR) else "gaussian"
    return sd.glm(sd.parquet(data) if isinstance(data, Path) else data, formula, family=family, **options)


def _beside_the_read(folder: Path, formula: str) -> list[Timing]:
    columns = [word for word in formula.split() if word.isidentifier()]
    return timed(lambda: fit(folder, formula), lambda: flights.dictionary_read(folder, columns), repeats=3)


def by_duckdb(folder: Path) -> object:
    """Each user's sums, and then each arm's."""
    import duckdb

    users = "select arm, count(*) as n, sum(late) as late from read_parquet(?) group by user, arm"
    query = f"select sum(n), sum(late), sum(n * n), sum(n * late), sum(late * late) from ({users}) group by arm"
    return duckdb.connect().execute(query, [f"{folder}/*.parquet"]).fetchall()


def on_threads(folder: Path) -> None:
    speed_header("Ordinary calls on 10,000,000 rows, on local threads")
    plain_fits = [
        ("flights, linear", folder, FLIGHTS, 3),
        ("diamonds, linear", diamonds_table(), DIAMONDS, 3),
        ("flights, logistic with a continuous covariate", folder, LATE, 12),
        ("diamonds, the same", diamonds_table(), DEAR, 12),
    ]
    for name, table, formula, target in plain_fits:
        # In a new process, as a user's is, which has not yet turned to its compiled kernels.
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            ours, read = pool.apply(_beside_the_read, (table, formula))
        within(name, ours, "reading its columns", read, target)
    plain, hc3, clustered = timed(
        *(functools.partial(fit, folder, FLIGHTS, **each) for each in ({}, {"cov": "hc3"}, {"cluster": "tailnum"})),
        repeats=7,
    )
    within('flights, cov="hc3"', hc3, "the plain fit", plain, 3)
    within('flights, cluster="tailnum"', clustered, "the plain fit", plain, 2.5)
    by_user = functools.partial(fit, folder, "late ~ arm", cluster="user")
    ours, duckdb = timed(by_user, lambda: by_duckdb(folder), repeats=7)
    within(f"late ~ arm, 1,000,000 users (passes: {by_user().passes})", ours, "DuckDB's two GROUP BYs", duckdb, 1.2)
    rows = pq.read_table(next(folder.glob("*.parquet"))).to_pandas()[:1_000_000]
    ours, fitted = timed(functools.partial(fit(rows, FLIGHTS).predict, rows), lambda: fit(rows, FLIGHTS), repeats=7)
    within("predict, 1,000,000 rows in pandas", ours, "the fit on those rows", fitted, 0.7)


def on_spark(folder: Path) -> None:
    spark = start_spark()
    spark.conf.set("spark.subdata.direct", "true")
    frame = spark.read.parquet(str(folder))
    speed_header("Ordinary calls on 10,000,000 flights, on Spark")
    ours, whole = timed(lambda: fit(frame.where("month <= 11"), FLIGHTS), lambda: fit(frame, FLIGHTS), repeats=7)
    within("a filtered DataFrame", ours, "the unfiltered one", whole, 1.3)
    model = fit(frame, FLIGHTS)

    def summed(read: Callable[[str], Any]) -> object:
        return model.predict(read(str(folder))).selectExpr("sum(prediction)").first()

    lake, framed = timed(lambda: summed(sd.parquet), lambda: summed(spark.read.parquet), repeats=5)
    within("predict and a sum, sd.parquet", lake, "the same on a DataFrame", framed, 1.1)
    spark.stop()


def main() -> None:
    folder = flights_table()
    on_threads(folder)
    on_spark(folder)
