"""sd.glm against MLlib."""

import spark_subdata as sd

from .harness import assembled, faster, speed_header, start_spark, stored, timed
from .iboss import COLUMNS


def linear_table() -> str:
    return stored("lognormal", lambda: sd.simulate("lognormal", 5_000_000))


def logistic_table() -> str:
    coef = [0.3, -0.2] * 10
    return stored("logistic", lambda: sd.simulate("normal", 5_000_000, family="binomial", coef=coef, intercept=-0.5))


def main() -> None:
    from pyspark.ml.regression import GeneralizedLinearRegression, LinearRegression

    spark = start_spark()
    speed_header("GLMs, 5,000,000 x 50")
    for family, path, peer in (
        ("gaussian", linear_table(), LinearRegression(solver="normal")),
        ("binomial", logistic_table(), GeneralizedLinearRegression(family="binomial")),
    ):
        frame, peer = spark.read.parquet(path), peer.setLabelCol("y")
        direct, through_jvm, mllib = timed(
            lambda family=family, path=path: sd.glm(sd.parquet(path), "y ~ . - id", family=family),
            lambda family=family, frame=frame: sd.glm(frame, "y ~ . - id", family=family),
            lambda peer=peer, frame=frame: peer.fit(assembled(frame, COLUMNS)).summary.pValues,
            repeats=1,
        )
        passes, name = sd.glm(sd.parquet(path), "y ~ . - id", family=family).passes, f"MLlib {type(peer).__name__}"
        faster(f"sd.glm, {family}, sd.parquet (passes: {passes})", direct, name, mllib, 18)
        faster("the same on a DataFrame", through_jvm, name, mllib, 3.5 if family == "binomial" else 3)
    spark.stop()
