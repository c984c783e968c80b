"""A real table: 10,000,000 flights with three string columns, beside the bare read, DuckDB, glum and Spark."""

import functools
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import spark_subdata as sd
from spark_subdata import datasets
from spark_subdata.estimation import plan

from .harness import DATA, faster, header, row, seconds, speed_header, start_spark, timed, watching_memory, within

STRINGS = ["carrier", "origin", "dest"]
LINEAR = ["arr_delay", "dep_delay", "distance", "hour", *STRINGS]
LOGISTIC = ["late", "distance", "hour", *STRINGS]
# A continuous covariate, with which no two rows are equal.
JITTER = ["jitter"]
_ROWS_PER_FILE = 1_250_000
_LATE_MINUTES = 15


def formula(columns: list[str]) -> str:
    return f"{columns[0]} ~ {' + '.join(columns[1:])}"


def flights_table(rows: int = 10_000_000) -> Path:
    """The demo's flights that arrived, resampled."""
    folder = DATA / f"flights-{rows}"
    if not (folder / "_SUCCESS").exists():
        folder.mkdir(parents=True, exist_ok=True)
        arrived = datasets.flights()[LINEAR].dropna()
        table = pa.Table.from_pandas(
            arrived.assign(late=(arrived["arr_delay"] > _LATE_MINUTES) * 1.0), preserve_index=False
        )
        rng = np.random.default_rng(0)
        for part in range(rows // _ROWS_PER_FILE):
            drawn = table.take(rng.integers(len(table), size=_ROWS_PER_FILE))
            jitter = pa.array(rng.standard_normal(_ROWS_PER_FILE))
            pq.write_table(drawn.append_column("jitter", jitter), folder / f"part-{part}.parquet")
        (folder / "_SUCCESS").touch()
    return folder


def dictionary_read(folder: Path, columns: list[str]) -> None:
    def read(file: Path) -> None:
        strings = [each.name for each in pq.read_schema(file) if each.name in columns and "string" in str(each.type)]
        for _ in pq.ParquetFile(file, read_dictionary=strings).iter_batches(columns=columns, use_threads=False):
            pass

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(read, folder.glob("*.parquet")))


def grouped_by_duckdb(folder: Path) -> object:
    """DuckDB's GROUP BY, and then our own fit on its cells."""
    import duckdb

    query = f"select {', '.join(LOGISTIC)}, count(*) as n from read_parquet(?) group by all"
    cells = duckdb.connect().execute(query, [f"{folder}/*.parquet"]).df()
    return sd.glm(cells, formula(LOGISTIC), family="binomial", freq_weights="n")


def by_glum(folder: Path, columns: list[str]) -> object:
    """From categoricals that were never strings, and without standard errors."""
    from glum import GeneralizedLinearRegressor

    rows = pq.read_table(folder, columns=columns, read_dictionary=STRINGS).to_pandas()
    return GeneralizedLinearRegressor(family="binomial", alpha=0, drop_first=True).fit(rows[columns[1:]], rows["late"])


def by_mllib(frame: Any) -> object:
    from pyspark.ml.feature import RFormula
    from pyspark.ml.regression import LinearRegression

    rows = RFormula(formula=formula(LINEAR)).fit(frame).transform(frame)
    return LinearRegression(solver="normal").fit(rows).summary.pValues


def fit(data: Any, columns: list[str]) -> Any:
    data = sd.parquet(data) if isinstance(data, Path) else data
    return sd.glm(data, formula(columns), family="binomial" if columns[0] == "late" else "gaussian")


def require_same_as_ungrouped(folder: Path, table: pd.DataFrame) -> None:
    """A separated level has no standard error, and no estimate to compare."""
    with mock.patch.object(plan, "MIN_GROUPED_ROWS", 2**62):
        ungrouped = fit(folder, LOGISTIC)
    compared = table[["estimate", "std_error"]].dropna()
    gap = (compared - ungrouped.table.loc[compared.index, compared.columns]).abs().to_numpy().max()
    assert ungrouped.passes > 1 and gap < 1e-6, gap


def on_threads(folder: Path) -> None:
    for name, columns in (("linear", LINEAR), ("linear, jittered", LINEAR + JITTER)):
        ours, read = timed(*(functools.partial(work, folder, columns) for work in (fit, dictionary_read)), repeats=11)
        within(f"{name} (passes: {fit(folder, columns).passes})", ours, "reading the codes", read, 4)
    ours, duckdb = timed(lambda: fit(folder, LOGISTIC), lambda: grouped_by_duckdb(folder), repeats=7)
    within(f"logistic (passes: {fit(folder, LOGISTIC).passes})", ours, "DuckDB and a fit on its cells", duckdb, 1.5)
    require_same_as_ungrouped(folder, fit(folder, LOGISTIC).table)
    for name, columns, target in (("logistic", LOGISTIC, None), ("logistic, jittered", LOGISTIC + JITTER, 2.5)):
        ours, glum = timed(*(functools.partial(work, folder, columns) for work in (fit, by_glum)))
        faster(f"{name} (passes: {fit(folder, columns).passes})", ours, "glum", glum, target)


def at_scale(folder: Path) -> None:
    large = flights_table(100_000_000)
    header("Flights on local threads, at 10 and 100 million rows", "work", "seconds", "ratio", "peak MB", "target")
    for name, columns in (("linear", LINEAR), ("logistic", LOGISTIC), ("logistic, jittered", LOGISTIC + JITTER)):
        with watching_memory() as small_peak:
            [small] = timed(functools.partial(fit, folder, columns))
        with watching_memory() as large_peak:
            took = seconds(functools.partial(fit, large, columns))
        peaks = f"{small_peak.driver:.0f}, {large_peak.driver:.0f}"
        row(name, f"{small.median:.3g}, {took:.3g}", f"{took / small.median:.1f}", peaks, "at most 11x")


def on_a_dataframe(folder: Path) -> None:
    spark = start_spark()
    frame = spark.read.parquet(str(folder))
    speed_header("Flights, 10,000,000 rows, on a DataFrame")
    ours, group_by = timed(lambda: fit(frame, LOGISTIC), lambda: frame.groupBy(*LOGISTIC).count().collect())
    within("logistic", ours, "Spark's groupBy", group_by, 2)
    require_same_as_ungrouped(folder, fit(frame, LOGISTIC).table)
    ours, mllib = timed(lambda: fit(frame, LINEAR), lambda: by_mllib(frame), repeats=1)
    faster("linear", ours, "MLlib with RFormula", mllib, 6)

    def jittered(keep: str) -> None:
        spark.conf.set("spark.subdata.keep", keep)
        fit(frame, LOGISTIC + JITTER)

    kept, not_kept = timed(lambda: jittered("auto"), lambda: jittered("false"), repeats=1)
    faster("logistic, jittered", kept, "the same, keeping no rows", not_kept)
    spark.stop()


def main() -> None:
    folder = flights_table()
    at_scale(folder)  # First, while no peer's memory is in this process.
    speed_header("Flights, 10,000,000 rows, on local threads")
    on_threads(folder)
    on_a_dataframe(folder)
