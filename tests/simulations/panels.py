"""Placebo laws on real panels: how often each covariance finds them, and how often the fit warns."""

import functools
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import spark_subdata as sd
from tests.simulations.real_designs import public_table


class Panel(NamedTuple):
    package: str
    name: str
    unit: str
    period: str
    response: str  # A pandas expression.
    family: str = "gaussian"


PANELS = {
    "cigarettes": Panel("plm", "Cigar", "state", "year", "log(sales)"),
    "county crime": Panel("plm", "Crime", "county", "year", "log(crmrte)"),
    "investment": Panel("plm", "Grunfeld", "firm", "year", "log(inv)"),
    "petrol": Panel("plm", "Gasoline", "country", "year", "lgaspcar"),
    "life expectancy": Panel("gapminder", "gapminder", "country", "year", "lifeExp"),
    "wages": Panel("wooldridge", "wagepan", "nr", "year", "lwage"),
    "air fares": Panel("wooldridge", "airfare", "id", "year", "lfare"),
    "passengers": Panel("wooldridge", "airfare", "id", "year", "passen", "poisson"),
}
COVARIANCES = {
    "default": {},
    "hc1": {"cov": "hc1"},
    "cluster": {"cluster": "unit"},
    "cr2": {"cluster": "unit", "cov": "cr2"},
}


class Rates(NamedTuple):
    size: float
    warned: float
    silent: float  # Found, with no warning.


@functools.cache
def panel_rows(name: str) -> pd.DataFrame:
    panel = PANELS[name]
    rows = public_table(panel.package, panel.name)
    units, periods = (pd.factorize(rows[column], sort=True)[0] for column in (panel.unit, panel.period))
    return pd.DataFrame({"unit": units, "period": periods, "y": rows.eval(panel.response)})


def with_placebo(rows: pd.DataFrame, treated: int | None, rng: np.random.Generator) -> pd.DataFrame:
    """So many units, or half, get a law in a period from the middle half of the panel."""
    units, periods = rows["unit"].max() + 1, rows["period"].max() + 1
    chosen = rng.choice(units, treated or units // 2, replace=False)
    start = rng.integers(max(periods // 4, 1), periods - periods // 4)
    return rows.assign(law=1.0 * (rows["unit"].isin(chosen) & (rows["period"] >= start)))


def with_independent_noise(rows: pd.DataFrame, family: str, rng: np.random.Generator) -> pd.DataFrame:
    """The panel's shape with a response for which the default errors are right."""
    eta = sum(rng.normal(size=rows[key].max() + 1)[rows[key]] for key in ("unit", "period")) / 2
    return rows.assign(y=rng.poisson(np.exp(2 + eta)) if family == "poisson" else eta + rng.normal(size=len(rows)))


def rates(found: list[tuple[bool, bool]]) -> Rates:
    rejects, warned = np.array(found).T
    return Rates(rejects.mean(), warned.mean(), (rejects & ~warned).mean())


def placebo_rates(
    name: str,
    covariance: str,
    treated: int | None,
    runs: int,
    is_correct: bool = False,
    terms: str = "law | unit + period",
) -> Rates:
    family, found = PANELS[name].family, []
    for rng in np.random.default_rng(0).spawn(runs):
        rows = with_placebo(panel_rows(name), treated, rng)
        rows = with_independent_noise(rows, family, rng) if is_correct else rows
        fit = sd.glm(rows, f"y ~ {terms}", family=family, **COVARIANCES[covariance])
        found.append((fit.table["p_value"]["law"] < 0.05, bool(fit.warnings)))
    return rates(found)


def joint_rates(name: str, covariance: str, treated: int | None, leads: int, runs: int) -> Rates:
    """Of a joint test of a placebo event study's first leads."""
    found = []
    for rng in np.random.default_rng(0).spawn(runs):
        rows = with_placebo(panel_rows(name), treated, rng)
        rows["lead"] = rows.groupby("unit")["law"].transform("max") * (rows["period"] + 1) * (rows["period"] < leads)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = sd.glm(rows, "y ~ C(lead) | unit + period", **COVARIANCES[covariance])
            rejects = fit.wald_test("C(lead)").p_value < 0.05
        found.append((rejects, any(issubclass(each.category, sd.SubdataWarning) for each in caught)))
    return rates(found)


def small_arm_rates(response: str, arm: int, runs: int) -> Rates:
    """Of an A/A test on 2,000 people's real doctor's bills. ``response`` is of ``bill``, ``capped`` or ``noise``."""
    bills = public_table("AER", "NMES1988")["visits"].to_numpy() * public_table("AER", "NMES1988")["income"].abs()
    found = []
    for rng in np.random.default_rng(0).spawn(runs):
        bill = rng.choice(bills, 2_000)
        columns = {"bill": bill, "capped": np.minimum(bill, np.quantile(bill, 0.95)), "noise": rng.normal(size=2_000)}
        fit = sd.glm(pd.DataFrame(columns).assign(arm=np.arange(2_000) < arm), f"{response} ~ arm", cov="hc1")
        found.append((fit.table["p_value"]["arm"] < 0.05, bool(fit.warnings)))
    return rates(found)


def short_logit_rates(periods: int, follows_advice: bool, runs: int) -> Rates:
    """Of a test that a logit's slope, or the linear model's, has its true value. Each of 100 units has a dummy."""
    found = []
    for rng in np.random.default_rng(0).spawn(runs):
        unit = np.repeat(np.arange(100), periods)
        x, effects = rng.integers(2, size=len(unit)), rng.normal(size=100)[unit] / 2
        rows = pd.DataFrame({"unit": unit, "x": x, "y": 1 * (rng.logistic(size=len(unit)) < effects + x - 0.5)})
        if follows_advice:
            fit = sd.glm(rows, "y ~ x | unit", cluster="unit")
            truth = np.mean(special.expit(effects + 0.5) - special.expit(effects - 0.5))
        else:
            varied = rows[rows.groupby("unit")["y"].transform("nunique") == 2]
            fit, truth = sd.glm(varied, "y ~ x + C(unit)", family="binomial"), 1.0
        found.append((fit.wald_test("x", truth).p_value < 0.05, bool(fit.warnings)))
    return rates(found)


def grouped_false_alarms(family: str, groups: int, rows: int, runs: int) -> tuple[float, float]:
    """The shares of groups with a doubt, and of calls that warn, where every group's model holds."""
    doubted, warned = [], []
    for rng in np.random.default_rng(0).spawn(runs):
        x = rng.normal(size=groups * rows)
        y = rng.poisson(np.exp(1 + x / 4)) if family == "poisson" else x + rng.normal(size=len(x))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            table = sd.glm_by(
                pd.DataFrame({"g": np.arange(len(x)) // rows, "x": x, "y": y}), "y ~ x", by="g", family=family
            )
        doubted.append(table["doubt"].notna().mean())
        warned.append(any(issubclass(each.category, sd.SubdataWarning) for each in caught))
    return float(np.mean(doubted)), float(np.mean(warned))
