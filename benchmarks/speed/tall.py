"""The sparse methods on a tall table, beside sd.glm of the same family. And block fits' memory, and rare events."""

import functools

import spark_subdata as sd

from .glm import linear_table, logistic_table
from .harness import header, row, speed_header, start_spark, timed, watching_memory, within

FORMULA = "y ~ . - id"
_COEF = [0.3, -0.2] * 5


def rare_events() -> None:
    speed_header("Cross-validated logistic lasso, 400,000 x 50 in memory")
    tables = [
        sd.simulate("normal", 400_000, family="binomial", coef=_COEF, intercept=intercept)
        for intercept in (-0.5, -4.0, -5.5, -7.0)
    ]
    common, *rare = timed(*(functools.partial(sd.penalized, table, FORMULA, family="binomial") for table in tables))
    for table, timing in zip(tables[1:], rare):
        within(f"{table['y'].sum():,.0f} events", timing, f"{tables[0]['y'].sum():,.0f} events", common)


def main() -> None:
    rare_events()
    spark = start_spark()
    linear, logistic = linear_table(), logistic_table()
    speed_header("Tall tables, 5,000,000 x 50, sd.parquet")
    for name, method, family, path, target in (
        ("10-fold logistic lasso and refit", sd.penalized, "binomial", logistic, 3),
        ("Gaussian sd.debiased", sd.debiased, "gaussian", linear, 2),
    ):
        calls = [
            lambda each=each, path=path, family=family: each(sd.parquet(path), FORMULA, family=family)
            for each in (method, sd.glm)
        ]
        ours, glm = timed(*calls)
        within(f"{name} (passes: {calls[0]().passes})", ours, "sd.glm", glm, target)

    header("A block fit at the default size", "work", "blocks", "largest worker (MB)", "target")
    with watching_memory() as peak:
        fit = sd.debiased(sd.parquet(logistic), FORMULA, family="binomial")
    row("logistic sd.debiased", fit.blocks, f"{peak.worker:.0f}", "under 1,000")
    spark.stop()
