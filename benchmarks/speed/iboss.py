"""sd.iboss against MLlib and against the cost of reading; the selection kernel against a sum."""

import functools

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import spark_subdata as sd
from spark_subdata.engine.scan import batch_rows
from spark_subdata.kernels.extremes.selection import Extremes
from spark_subdata.kernels.hashing import Stream, row_hash

from .harness import (
    DATA,
    assembled,
    convert_only,
    faster,
    header,
    read_only,
    row,
    speed_header,
    start_spark,
    stored,
    timed,
    watching_memory,
    within,
)  # fmt: skip

COLUMNS = [f"x{j + 1}" for j in range(50)]


def select_in_chunks(chunks: list[np.ndarray]) -> None:
    extremes, first = Extremes(1000, chunks[0].shape[1]), 0
    for x in chunks:
        extremes.offer(x, row_hash(np.arange(first, first + len(x)), 0, Stream.TIES))
        first += len(x)


def kernel() -> None:
    rng = np.random.default_rng(0)
    for n, p in ((2_000_000, 50), (500_000, 500)):
        x = np.exp(rng.standard_normal((p, n))).T
        for kind, target in (("lognormal", 2), ("0/1", 6), ("sorted", 6)):
            matrix = {"lognormal": x, "0/1": np.asfortranarray(x > 1, float)}.get(kind, x)
            if kind == "sorted":
                matrix.sort(axis=0)
            # In the chunks that a scan delivers, which costs more than the matrix in one piece.
            chunks = [np.asfortranarray(matrix[i : i + batch_rows(p)]) for i in range(0, n, batch_rows(p))]
            ours, peer = timed(functools.partial(select_in_chunks, chunks), matrix.sum, repeats=7)
            within(f"selection kernel, {n:,} x {p}, {kind}", ours, "one NumPy sum", peer, target)


def memory() -> None:
    header("Worker memory, one partition of 10 columns", "rows", "sd.parquet (MB)", "DataFrame (MB)")
    for n in (1_000_000, 10_000_000):
        if not (path := DATA / f"one-row-group-{n}.parquet").exists():
            table = pa.Table.from_pandas(sd.simulate("lognormal", n, p=10), preserve_index=False)
            pq.write_table(table, path, row_group_size=n)
        spark, peaks = start_spark(), []
        for data in (sd.parquet(path), spark.read.parquet(str(path)).coalesce(1)):
            with watching_memory() as peak:
                sd.iboss(data, "y ~ . - id")
            peaks.append(f"{peak.worker:.0f}")
        row(f"{n:,}", *peaks)
        spark.stop()


def main() -> None:
    from pyspark.ml.regression import LinearRegression

    speed_header("IBOSS, k = 1000")
    kernel()
    spark = start_spark()
    path = stored("lognormal", lambda: sd.simulate("lognormal", 5_000_000))
    frame = spark.read.parquet(path)
    direct, reading = timed(
        lambda: sd.iboss(sd.parquet(path), "y ~ . - id"), lambda: read_only(spark, path, [*COLUMNS, "y"]), repeats=7
    )
    through_jvm, converting, mllib = timed(
        lambda: sd.iboss(frame, "y ~ . - id"),
        lambda: convert_only(frame, [*COLUMNS, "y"]),
        lambda: LinearRegression(labelCol="y", solver="normal").fit(assembled(frame, COLUMNS)).summary.pValues,
        repeats=1,
    )
    passes = sd.iboss(frame, "y ~ . - id").passes
    faster("sd.iboss, 5,000,000 x 50, sd.parquet", direct, "MLlib LinearRegression", mllib, 15)
    within("the same", direct, "tasks that only read", reading, 1.5)
    faster(f"the same on a DataFrame ({passes} pass)", through_jvm, "MLlib LinearRegression", mllib, 3)
    within("the same", through_jvm, "Python workers that drop the rows", converting)
    spark.stop()
    memory()
