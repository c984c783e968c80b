"""Time and memory at ten times the rows, on awkward layouts, and past the limits."""

import functools
import resource
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow.parquet as pq

import spark_subdata as sd

from .harness import DATA, header, row, seconds, start_spark, stored, watching_memory

ALL = "y ~ . - id - g - day"
METHODS: dict[str, Callable[[Any], Any]] = {
    "sd.iboss": lambda data: sd.iboss(data, ALL),
    "sd.glm, binomial": lambda data: sd.glm(data, ALL, family="binomial"),
    "sd.penalized, Gaussian": lambda data: sd.penalized(data, ALL),
    "sd.jackknife": lambda data: sd.jackknife(data, [sd.stats.corr("x1", "y"), sd.stats.kurtosis("x2")]),
    "sd.debiased, Gaussian": lambda data: sd.debiased(data, ALL),
}
REFUSALS = {
    "k = 10 million": f"sd.iboss(data, {ALL!r}, k=10**7)",
    "one block of 8 GB": f"sd.debiased(data, {ALL!r}, family='binomial', blocks=1)",
    "a categorical with 50 million levels": "sd.glm(data, 'y ~ C(id)')",
    "100,000 terms": "sd.penalized(data, 'y ~ g * C(day)')",
    "a subsample of 100 million": "sd.jackknife(data, sd.stats.mean('y'), size=10**8)",
}
_CAP = 2 << 30


def table(rows: int) -> str:
    """20 covariates, a 500-level g, and a day of 200 values, of which one has half the rows."""

    def make() -> Any:
        frame = sd.simulate("normal", rows, p=20, family="binomial", coef=[0.3, -0.2] * 3, intercept=-0.5)
        day = "CASE WHEN id % 2 = 0 THEN 0 ELSE pmod(hash(id, 1), 200) END AS day"
        return frame.selectExpr("*", "concat('level', pmod(hash(id), 500)) AS g", day)

    return stored(f"scale-{rows}", make)


def measured(work: Callable[[], Any]) -> tuple[float, str]:
    with watching_memory() as peak:
        elapsed = seconds(work)
    return elapsed, f"{peak.worker:.0f} / {peak.driver:.0f}"


def growth(small: str, large: str) -> None:
    header("5 and 50 million rows x 20", "work", "seconds", "ratio", "worker / driver MB, 5 million", "50 million")
    spark = start_spark()
    works = [(name, method, sd.parquet) for name, method in METHODS.items()]
    works.append(("sd.iboss on a DataFrame", METHODS["sd.iboss"], spark.read.parquet))
    METHODS["sd.iboss"](sd.parquet(large))  # Else the first work alone would wait for the disk.
    for name, method, read in works:
        _, before, after = (measured(functools.partial(method, read(path))) for path in (small, small, large))
        row(name, f"{before[0]:.1f}, {after[0]:.1f}", f"{after[0] / before[0]:.1f}", before[1], after[1])
    spark.stop()


def layouts(small: str) -> None:
    header("Awkward tables, 5,000,000 x 20", "table", "work", "seconds", "worker / driver MB")
    spark, many, one = start_spark(), DATA / "small-files", DATA / "one-file.parquet"
    if not one.exists():
        whole = pq.read_table(small)
        many.mkdir(exist_ok=True)
        for i in range(2000):
            pq.write_table(whole.slice(2500 * i, 2500), many / f"part-{i:04}.parquet", use_dictionary=["g"])
        pq.write_table(whole, one, row_group_size=len(whole), use_dictionary=["g"])
        del whole
    usual, logistic = sd.parquet(small), METHODS["sd.glm, binomial"]
    expected = logistic(usual).table

    def same_fit(path: Any) -> None:
        np.testing.assert_allclose(logistic(sd.parquet(path)).table.iloc[:, :2], expected.iloc[:, :2], 1e-5, 1e-9)

    def partitioned() -> None:
        spark.conf.set("spark.sql.files.openCostInBytes", 128 << 20)  # A partition for each file.
        frame = spark.read.parquet(str(many))
        assert frame.rdd.getNumPartitions() == 2000
        np.testing.assert_allclose(sd.glm(frame, ALL).coef, sd.glm(usual, ALL).coef, 1e-6, 1e-12)

    for what, name, work in [
        ("the usual files", "sd.glm, binomial", lambda: same_fit(small)),
        ("2,000 files", "the same", lambda: same_fit(many)),
        ("one file of one row group", "the same", lambda: same_fit(one)),
        ("a 500-level categorical", "the same", lambda: sd.glm(usual, "y ~ . - id - day", family="binomial")),
        ("the same", "sd.penalized, Gaussian", lambda: sd.penalized(usual, "y ~ . - id - day")),
        ("the same", "sd.iboss, k = 3,000", lambda: sd.iboss(usual, "y ~ . - id - day", k=3000)),
        ("a DataFrame of 2,000 partitions", "sd.glm, Gaussian", partitioned),
        (
            "by= 200 days, one with half the rows",
            "sd.penalized",
            lambda: sd.penalized(usual, "y ~ . - id - g", by="day"),
        ),
        ("the same", "sd.debiased", lambda: sd.debiased(usual, "y ~ . - id - g", by="day")),
    ]:
        elapsed, memory = measured(work)
        row(what, name, f"{elapsed:.1f}", memory)
    spark.stop()


def refusals(large: str) -> None:
    header("Refusals on 50 million rows, in a process capped at 2 GB", "request", "seconds")
    for name, call in REFUSALS.items():
        script = (
            "import sys, time, spark_subdata as sd\ndata, start = sd.parquet(sys.argv[1]), time.time()\n"
            f"try: {call}\nexcept sd.SubdataError: print(time.time() - start)"
        )
        cap = functools.partial(resource.setrlimit, resource.RLIMIT_DATA, (_CAP, _CAP))
        elapsed = float(subprocess.check_output([sys.executable, "-c", script, large], preexec_fn=cap))
        row(name, f"{elapsed:.1f}")


def main() -> None:
    spark = start_spark()
    small, large = table(5_000_000), table(50_000_000)
    spark.stop()
    growth(small, large)
    layouts(small)
    refusals(large)
