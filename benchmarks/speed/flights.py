"""A real table: 10,000,000 flights with three string columns, beside DuckDB and Spark's own grouping."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import spark_subdata as sd
from spark_subdata.cli.flights import load_flights

from .harness import DATA, speed_header, start_spark, timed, within

STRINGS = ["carrier", "origin", "dest"]
LINEAR = ["arr_delay", "dep_delay", "distance", "hour", *STRINGS]
LOGISTIC = ["late", "distance", "hour", *STRINGS]
_ROWS_PER_FILE = 1_250_000
_LATE_MINUTES = 15


def formula(columns: list[str]) -> str:
    return f"{columns[0]} ~ {' + '.join(columns[1:])}"


def flights_table(rows: int = 10_000_000) -> Path:
    """The demo's flights that arrived, resampled."""
    folder = DATA / f"flights-{rows}"
    if not (folder / "_SUCCESS").exists():
        folder.mkdir(parents=True, exist_ok=True)
        arrived = load_flights()[LINEAR].dropna()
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
        for _ in pq.ParquetFile(file, read_dictionary=STRINGS).iter_batches(columns=columns, use_threads=False):
            pass

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(read, folder.glob("*.parquet")))


def grouped_by_duckdb(folder: Path) -> object:
    """DuckDB's GROUP BY, and then our own fit on its cells."""
    import duckdb

    query = f"select {', '.join(LOGISTIC)}, count(*) as n from read_parquet(?) group by all"
    cells = duckdb.connect().execute(query, [f"{folder}/*.parquet"]).df()
    return sd.glm(cells, formula(LOGISTIC), family="binomial", freq_weights="n")


def main() -> None:
    folder = flights_table()
    speed_header("Flights, 10,000,000 rows")

    def linear() -> object:
        return sd.glm(sd.parquet(folder), formula(LINEAR))

    def logistic() -> object:
        return sd.glm(sd.parquet(folder), formula(LOGISTIC), family="binomial")

    ours, read = timed(linear, lambda: dictionary_read(folder, LINEAR))
    within(f"linear, local threads (passes: {linear().passes})", ours, "reading the codes", read, 4)
    ours, duckdb = timed(logistic, lambda: grouped_by_duckdb(folder), repeats=5)
    within(f"logistic, local threads (passes: {logistic().passes})", ours, "DuckDB and a fit on its cells", duckdb, 1.5)

    spark = start_spark()
    frame = spark.read.parquet(str(folder))
    ours, group_by = timed(
        lambda: sd.glm(frame, formula(LOGISTIC), family="binomial"), lambda: frame.groupBy(*LOGISTIC).count().collect()
    )
    within("logistic, on a DataFrame", ours, "Spark's groupBy", group_by, 2)
    spark.stop()
