"""What the audits add to a fit of 5,000,000 x 50: each call beside itself with no sample taken."""

from collections.abc import Callable
from unittest import mock

import spark_subdata as sd
from spark_subdata.engine.reservoir import SamplePlan

from .glm import logistic_table
from .harness import speed_header, start_spark, stored, timed, within

FORMULA = "y ~ . - id"
_MAX_RATIO = 1.05


def without_sample(work: Callable[[], object]) -> Callable[[], object]:
    """With no plan for a sample, no pass takes one and there is nothing to audit."""

    def run() -> object:
        with mock.patch.object(SamplePlan, "of", return_value=_NoSample()):
            return work()

    return run


class _NoSample:
    def __bool__(self) -> bool:
        return False

    def per_block(self, blocks: int) -> None:
        return None

    def __reduce__(self) -> tuple:
        return bool, ()  # The workers cannot import this class.


def main() -> None:
    spark = start_spark()
    linear = stored("lognormal", lambda: sd.simulate("lognormal", 5_000_000))
    logistic = logistic_table()
    speed_header("The audits, 5,000,000 x 50")
    for name, work, repeats in (
        ("sd.glm, gaussian, sd.parquet", lambda: sd.glm(sd.parquet(linear), FORMULA), 11),
        ("the same on a DataFrame", lambda: sd.glm(spark.read.parquet(linear), FORMULA), 3),
        ("sd.glm, binomial, sd.parquet", lambda: sd.glm(sd.parquet(logistic), FORMULA, family="binomial"), 5),
        ("sd.penalized, gaussian, sd.parquet", lambda: sd.penalized(sd.parquet(linear), FORMULA), 11),
    ):
        audited, plain = timed(work, without_sample(work), repeats=repeats)
        within(name, audited, "without its audit", plain, _MAX_RATIO)
    spark.stop()
