"""An update beside a fit of the new rows alone."""

import functools

import spark_subdata as sd
from spark_subdata import datasets

from .harness import speed_header, timed, within
from .ordinary import FLIGHTS, LATE, flights_table

_NARROW = "late ~ log(distance) + hour + origin"
_METHODS = {
    "linear": lambda rows: sd.glm(rows, FLIGHTS),
    "logistic, 5 terms": lambda rows: sd.glm(rows, _NARROW, family="binomial"),
    "logistic, 122 terms": lambda rows: sd.glm(rows, LATE, family="binomial"),
    "lasso": lambda rows: sd.penalized(rows, FLIGHTS, lam=0.1),
    "jackknife": lambda rows: sd.jackknife(rows, sd.stats.std("arr_delay"), by="carrier", subsamples="all"),
}


def main() -> None:
    real = datasets.flights().dropna().eval("late = 1.0 * (arr_delay > 15)").eval("jitter = air_time")
    tables = {
        "the real December": (real.query("month < 12"), real.query("month == 12")),
        "a December of 10,000,000 flights": tuple(
            sd.parquet(flights_table(), where=f"month {test} 12") for test in "<="
        ),
    }
    speed_header("Updating eleven months with the twelfth, on local threads")
    for table, (earlier, new) in tables.items():
        for name, method in _METHODS.items():
            works = functools.partial(method(earlier).update, new), functools.partial(method, new)
            updated, alone = timed(*works, repeats=9)
            within(f"{name}, {table}", updated, "a fit of the new rows", alone, 1.3)
