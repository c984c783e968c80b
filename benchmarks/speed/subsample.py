"""The optimal subsample of a wide table, beside the exact fit."""

import spark_subdata as sd

from .harness import faster, speed_header, start_spark, stored, timed


def main() -> None:
    spark = start_spark()
    coef = [0.3, -0.2] * 10
    path = stored("wide", lambda: sd.simulate("normal", 2_000_000, p=300, family="binomial", coef=coef, intercept=-0.5))
    speed_header("Logistic, 2,000,000 x 300, sd.parquet")
    drawn, exact = timed(
        lambda: sd.subsample(sd.parquet(path), "y ~ . - id", family="binomial"),
        lambda: sd.glm(sd.parquet(path), "y ~ . - id", family="binomial"),
        repeats=2,
    )
    faster("sd.subsample, k = 5,000", drawn, "sd.glm", exact, 3)
    spark.stop()
