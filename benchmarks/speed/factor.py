"""What a 500-level factor adds to a fit of 5,000,000 x 50, as strings and as a one-hot vector."""

import functools
from typing import Any

import spark_subdata as sd

from .glm import logistic_table
from .harness import speed_header, start_spark, stored, timed, within
from .iboss import COLUMNS

_LEVELS = 500
_SUBDATA_ROWS = 3_000
NUMBERS = f"y ~ {' + '.join(COLUMNS)}"


def with_factor(spark: Any) -> Any:
    from pyspark.ml.feature import OneHotEncoder

    rows = spark.read.parquet(logistic_table()).selectExpr("*", f"CAST(pmod(xxhash64(id), {_LEVELS}) AS INT) AS code")
    rows = rows.selectExpr("*", "concat('store ', code) AS strings")
    return OneHotEncoder(inputCol="code", outputCol="vector").fit(rows).transform(rows)


def main() -> None:
    spark = start_spark()
    path = stored("factor", lambda: with_factor(spark))
    speed_header("A 500-level factor beside 5,000,000 x 50, sd.parquet")
    for name, method, target in (
        ("sd.glm, gaussian", sd.glm, 1.5),
        ("sd.glm, binomial", functools.partial(sd.glm, family="binomial"), 1.5),
        ("sd.iboss", functools.partial(sd.iboss, k=_SUBDATA_ROWS), 3),
    ):
        formulas = [NUMBERS, f"{NUMBERS} + strings", f"{NUMBERS} + vector"]
        plain, *others = timed(*(lambda each=each, method=method: method(sd.parquet(path), each) for each in formulas))
        for form, timing in zip(("strings", "a one-hot vector"), others):
            within(f"{name}, as {form}", timing, "without the factor", plain, target)
    spark.stop()
