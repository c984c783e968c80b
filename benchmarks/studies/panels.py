"""The studies of placebos on real panels, and of the warnings' advice."""

import pandas as pd

from tests.simulations import panels

_RUNS = 400


def _in_percent(found: dict, names: list[str]) -> pd.DataFrame:
    return 100 * pd.DataFrame(found.values(), pd.MultiIndex.from_tuples(found, names=names))


def _placebos(is_correct: bool) -> pd.DataFrame:
    cells = [(name, covariance) for name in panels.PANELS for covariance in panels.COVARIANCES]
    return _in_percent({cell: panels.placebo_rates(*cell, None, _RUNS, is_correct) for cell in cells}, ["panel", "cov"])


def panel_placebos() -> pd.DataFrame:
    return _placebos(is_correct=False)


def panel_false_alarms() -> pd.DataFrame:
    return _placebos(is_correct=True)


def few_treated() -> pd.DataFrame:
    found = {
        (name, covariance, f"{treated} treated"): panels.placebo_rates(name, covariance, treated, _RUNS)
        for name in ("cigarettes", "county crime", "life expectancy")
        for covariance in ("cluster", "cr2")
        for treated in (1, 2, 3, 5, 8, 12)
    }
    return _in_percent(found, ["panel", "cov", "treated"])


def advice() -> pd.DataFrame:
    def leads(treated: int) -> list[panels.Rates]:
        return [panels.joint_rates("cigarettes", each, treated, 10, _RUNS) for each in ("cluster", "cr2")]

    def small_arm(remedy: str) -> list[panels.Rates]:
        return [panels.small_arm_rates(each, 100, _RUNS) for each in ("bill", remedy)]

    def logit(periods: int) -> list[panels.Rates]:
        return [panels.short_logit_rates(periods, follows_advice, _RUNS) for follows_advice in (False, True)]

    pairs = {
        "Ten leads tested jointly, 12 of 46 states treated; then CR2": leads(12),
        "The same, 23 treated": leads(23),
        "Bills, 100 of 2,000 people in one arm; then log1p": small_arm("log1p(bill)"),
        "The same; then capped at the 95th percentile": small_arm("capped"),
        "A logit with dummies, 4 periods; then the linear model": logit(4),
        "The same, 10 periods": logit(10),
        "The same, 30 periods": logit(30),
    }
    found = {(fault, when): each for fault, pair in pairs.items() for when, each in zip(("before", "after"), pair)}
    return _in_percent(found, ["fault", "advice"])


def grouped_alarms() -> pd.DataFrame:
    cells = [("gaussian", 10, 2_000), ("gaussian", 1_000, 100), ("poisson", 10, 2_000), ("poisson", 1_000, 100)]
    found = _in_percent({cell: panels.grouped_false_alarms(*cell, 100) for cell in cells}, ["family", "groups", "rows"])
    return found.set_axis(["groups doubted", "calls warned"], axis=1)
