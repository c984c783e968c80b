"""Instruments, multinomials, quantiles and counts on real designs, with new responses whose truth is known.

Rows of one cluster are related through a normal copula, which leaves each row's own distribution as the model has it.
"""

import functools
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import spark_subdata as sd
from tests.simulations.real_designs import public_table

WITHIN_CLUSTERS = 0.4
SLOPES = np.array([0.3, -0.2, 0.1])


class Design(NamedTuple):
    """Three real covariates, a real instrument, and a real unit."""

    package: str
    name: str
    terms: list
    instrument: str
    unit: str

    @property
    def table(self):
        return _standardised(self.package, self.name, (*self.terms, self.instrument), self.unit)


@functools.cache
def _standardised(package, name, columns, unit):
    """Each number runs from 0 to 1."""
    rows = public_table(package, name)[[*columns, unit]].dropna()[:6_000]
    x = rows[list(columns)].astype(float).set_axis(["a", "b", "c", "z"], axis=1)
    return ((x - x.min()) / (x.max() - x.min())).assign(unit=pd.factorize(rows[unit])[0]).reset_index(drop=True)


DESIGNS = {
    "wages": Design("wooldridge", "wagepan", ["educ", "exper", "married"], "union", "nr"),
    "air fares": Design("wooldridge", "airfare", ["ldist", "lpassen", "y00"], "concen", "id"),
    "doctor visits": Design("COUNT", "rwm5yr", ["age", "educ", "female"], "hhninc", "id"),
    # Its 65 schools are uneven, and one term is the same within each. Clustered fits of it warn.
    "schools": Design("mlmRev", "Exam", ["standLRT", "schavg", "student"], "normexam", "school"),
}


def _normals(rows, rng, is_clustered):
    share = WITHIN_CLUSTERS * is_clustered
    of_units = rng.standard_normal(rows["unit"].max() + 1)[rows["unit"]]
    return np.sqrt(share) * of_units + np.sqrt(1 - share) * rng.standard_normal(len(rows))


def _predictor(rows, slopes=SLOPES):
    return rows[["a", "b", "c"]].to_numpy() @ slopes


def instrumented(rows, rng, options, strength=3.0, effects=""):
    """The price shares most of its noise with the response, whose spread grows with the instrument."""
    shared, own = (_normals(rows, rng, "cluster" in options) for _ in range(2))
    price = strength * (rows["z"] + rows["z"] * rows["a"]) + shared
    y = _predictor(rows) - price + (0.8 * shared + 0.6 * own) * (0.5 + rows["z"])
    fit = sd.glm(
        rows.assign(y=y, price=price), f"y ~ b + c + a {effects} | price ~ z + z:a", **{"cov": "hc1"} | options
    )
    return fit, pd.Series([*SLOPES, -1], ["a", "b", "c", "price"])


def multinomial(rows, rng, options):
    slopes = np.array([0 * SLOPES, 3 * SLOPES, -2 * SLOPES[::-1], SLOPES[[1, 2, 0]]])
    shares = special.softmax(_predictor(rows, slopes.T) + np.array([0, -0.5, 0.3, -1]), axis=1)
    y = (special.ndtr(_normals(rows, rng, "cluster" in options))[:, None] > shares.cumsum(axis=1)).sum(axis=1)
    fit = sd.multinomial(rows.assign(y=y), "y ~ a + b + c", **options)
    return fit, pd.Series(slopes[1:].ravel(), pd.MultiIndex.from_product([[1, 2, 3], list("abc")]))


def quantile(rows, rng, options, q=0.5):
    """The noise is lognormal, and its spread grows more than fourfold with the terms."""
    growth = np.array([2.0, 0.0, 1.5])
    noise = np.exp(0.7 * _normals(rows, rng, "cluster" in options))
    y = _predictor(rows) + (1 + _predictor(rows, growth)) * noise
    fit = sd.quantreg(rows.assign(y=y), "y ~ a + b + c", q=q, **options)
    return fit, pd.Series(SLOPES + growth * np.exp(0.7 * special.ndtri(q)), list("abc"))


def counts(rows, rng, options, family="negative_binomial"):
    mean = np.exp(1 + _predictor(rows, 3 * SLOPES))
    size = 1.5 if family == "negative_binomial" else mean / 2
    y = stats.nbinom.ppf(special.ndtr(_normals(rows, rng, "cluster" in options)), size, size / (size + mean))
    return sd.glm(rows.assign(y=y), "y ~ a + b + c", family=family, **options), pd.Series(3 * SLOPES, list("abc"))


MODELS = {
    "instruments": instrumented,
    "instruments, absorbed": functools.partial(instrumented, effects="| era"),
    "multinomial": multinomial,
    "median": quantile,
    "0.9 quantile": functools.partial(quantile, q=0.9),
    "negative binomial": counts,
    "quasi-Poisson": functools.partial(counts, family="quasipoisson"),
}


def _runs(model, design, is_clustered, runs):
    rows = DESIGNS[design].table
    rows = rows.assign(era=np.arange(len(rows)) % 7)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sd.SubdataWarning)
        for seed in range(runs):
            yield model(rows, np.random.default_rng(seed), {"cluster": "unit"} if is_clustered else {})


def coverage(model, design, is_clustered, runs):
    """In percent: the coverage of the slopes' 95% intervals, that of the worst slope, and the runs that warn."""
    covered, warned = [], []
    for fit, truth in _runs(MODELS[model], design, is_clustered, runs):
        table = fit.table.loc[truth.index]
        covered.append(((table["ci_low"] <= truth.to_numpy()) & (truth.to_numpy() <= table["ci_high"])).to_numpy())
        warned.append(bool(fit.warnings))
    by_term = np.mean(covered, axis=0)
    return 100 * pd.Series({"coverage": by_term.mean(), "worst term": by_term.min(), "warned": np.mean(warned)})


def weak_instruments(design, is_clustered, strength, runs):
    """In percent, but for the median F: the price's coverage by each interval, and what the checks said."""
    found = []
    for fit, truth in _runs(functools.partial(instrumented, strength=strength), design, is_clustered, runs):
        low, high = fit.conf_int().loc["price"]
        is_covered, is_weak = low <= truth["price"] <= high, any("are weak" in doubt for doubt in fit.warnings)
        found.append({
            "F": fit.first_stage["F"].iloc[0],
            "usual interval": is_covered,
            "Anderson-Rubin": any(low <= truth["price"] <= high for low, high in fit.anderson_rubin()),
            "called weak": is_weak,
            "missed unwarned": not (is_covered or is_weak),
            "over-identification rejects": fit.overidentification.p_value < 0.05,
        })  # fmt: skip
    table = pd.DataFrame(found)
    return pd.concat([table[["F"]].median(), 100 * table.drop(columns="F").mean()])
