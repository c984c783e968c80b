"""A cross-validated logistic lasso against MLlib's fit at a single lambda."""

import spark_subdata as sd

from .glm import logistic_table
from .harness import assembled, faster, speed_header, start_spark, timed
from .iboss import COLUMNS


def main() -> None:
    from pyspark.ml.classification import LogisticRegression

    spark, path = start_spark(), logistic_table()
    frame = spark.read.parquet(path)
    speed_header("Logistic lasso, 5,000,000 x 50")
    lasso = LogisticRegression(labelCol="y", elasticNetParam=1.0, regParam=0.001)
    random, as_stored, mllib = timed(
        lambda: sd.penalized(sd.parquet(path), "y ~ . - id", family="binomial"),
        lambda: sd.penalized(sd.parquet(path), "y ~ . - id", family="binomial", blocks="stored"),
        lambda: lasso.fit(assembled(frame, COLUMNS)),
        repeats=2,
    )
    faster("10-fold logistic lasso and refit, sd.parquet", random, "MLlib at one lambda", mllib, 1)
    faster('the same with blocks="stored"', as_stored, "MLlib at one lambda", mllib, 1)
    spark.stop()
