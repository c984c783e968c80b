"""Margins beside the fit that they follow, and an experiment beside DuckDB and Spark's groupBy."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

import spark_subdata as sd

from . import flights
from .harness import faster, header, row, seconds, speed_header, start_spark, timed, watching_memory, within
from .panels import ROWS_PER_FILE, written

_EVENTS = 10_000_000
_EVENTS_PER_USER = 10
METRICS = {
    "revenue": sd.stats.per_unit("revenue"),
    "clicks": sd.stats.per_unit("clicks"),
    "click rate": sd.stats.ratio("clicks", "views"),
    "time": sd.stats.mean("ms"),
    "basket": sd.stats.ratio("revenue", "orders"),
}
_NUMBERS = ["revenue", "clicks", "views", "ms", "orders"]
# Each metric as a ratio of the users' totals.
_RATIOS = [("revenue", "1"), ("clicks", "1"), ("clicks", "views"), ("ms", "n"), ("revenue", "orders")]


def events_table(rows: int = _EVENTS) -> Path:
    """The events lie in random order, so that every file has events of most users."""

    def part_of(part: int) -> pa.Table:
        rng = np.random.default_rng(part)
        user = rng.integers(rows // _EVENTS_PER_USER, size=ROWS_PER_FILE)
        views = 1 + rng.poisson(2 + user % 3)
        orders = rng.binomial(1, 0.1, ROWS_PER_FILE)
        return pa.table({
            "user": user * 7_919 + 10**12,
            "variant": pa.array(["A", "B"]).take(user // 3 % 2),
            "revenue": (orders * rng.lognormal(3, 1, ROWS_PER_FILE)).round(2),
            "clicks": rng.binomial(views, 0.2),
            "views": views,
            "ms": rng.lognormal(5, 0.5, ROWS_PER_FILE).round(),
            "orders": orders,
        })  # fmt: skip

    return written("events", rows, part_of)


def ours(data: Any) -> Any:
    data = sd.parquet(data) if isinstance(data, Path) else data
    return sd.experiment(data, arm="variant", control="A", unit="user", metrics=METRICS)


def by_duckdb(folder: Path) -> np.ndarray:
    """A GROUP BY user, and one by arm for the moments that the errors need. Returns the control's metrics."""
    import duckdb

    sums = ", ".join(f"sum({name})::double as {name}" for name in _NUMBERS)
    users = f"select variant, count(*)::double as n, {sums} from read_parquet(?) group by user, variant"
    ratios = ", ".join(f"avg({top}) / avg({bottom})" for top, bottom in _RATIOS)
    spreads = ", ".join(f"var_samp({top}), var_samp({low}), covar_samp({top}, {low})" for top, low in _RATIOS)
    query = f"select {ratios}, {spreads} from ({users}) group by variant order by variant"
    return np.array(duckdb.connect().execute(query, [f"{folder}/*.parquet"]).fetchone()[: len(_RATIOS)])


def by_tea_tasting(frame: Any) -> object:
    import tea_tasting as tt
    from pyspark.sql import functions as F

    sums = [F.sum(name).alias(name) for name in _NUMBERS]
    users = frame.groupBy("user", "variant").agg(F.count("*").alias("n"), *sums).drop("user").toArrow()
    metrics = [tt.Mean(top) if bottom == "1" else tt.RatioOfMeans(top, bottom) for top, bottom in _RATIOS]
    return tt.Experiment(dict(zip(METRICS, metrics)), variant="variant").analyze(users, control="A")


def at_scale(folder: Path) -> None:
    large = events_table(10 * _EVENTS)
    header("An experiment on local threads, at 10 and 100 million events", "seconds", "ratio", "peak MB")
    with watching_memory() as small_peak:
        [small] = timed(functools.partial(ours, folder))
    with watching_memory() as large_peak:
        took = seconds(functools.partial(ours, large))
    peaks = f"{small_peak.driver:.0f}, {large_peak.driver:.0f}"
    row(f"{small.median:.3g}, {took:.3g}", f"{took / small.median:.1f}", peaks)


def margins() -> None:
    folder = flights.flights_table()
    speed_header("All margins on the flights, 10,000,000 rows, on local threads")
    models = {"linear": (flights.LINEAR, 2), "logistic, jittered": (flights.LOGISTIC + flights.JITTER, 5)}
    for name, (columns, target) in models.items():
        refit = functools.partial(flights.fit, folder, columns)
        averaged, fitted = timed(functools.partial(refit().margins, sd.parquet(folder)), refit)
        within(name, averaged, "the fit", fitted, target)


def main() -> None:
    folder = events_table()
    at_scale(folder)  # First, while no peer's memory is in this process.
    margins()
    speed_header("Five metrics, 10,000,000 events of 1,000,000 users")
    result = ours(folder)
    np.testing.assert_allclose(result.table["control"], by_duckdb(folder), rtol=1e-9)
    local, duckdb = timed(functools.partial(ours, folder), functools.partial(by_duckdb, folder), repeats=7)
    within(f"local threads (passes: {result.passes})", local, "DuckDB's two GROUP BYs", duckdb, 1.5)
    spark = start_spark()
    frame = spark.read.parquet(str(folder))
    direct, framed, peer = timed(lambda: ours(folder), lambda: ours(frame), lambda: by_tea_tasting(frame))
    faster("Spark, direct", direct, "groupBy and tea-tasting", peer, 1)
    within("Spark, DataFrame", framed, "groupBy and tea-tasting", peer, 1.3)
    spark.stop()
