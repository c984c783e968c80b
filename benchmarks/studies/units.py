"""The studies of the papers' methods on repeated units, and of updates."""

import functools

import numpy as np
import pandas as pd

import spark_subdata as sd
from spark_subdata import datasets
from tests.simulations import repeated_units
from tests.simulations.repeated_units import PANELS

_CLUSTERED = {"yes": True, "no": False}
_LATE = "I(arr_delay > 15) ~ "
_UPDATED = {
    "linear, with carrier and dest": ("arr_delay ~ dep_delay + hour + carrier + origin + dest", "gaussian", "model"),
    "the same with distance": ("arr_delay ~ dep_delay + distance + carrier + origin + dest", "gaussian", "model"),
    "linear, hc1": ("arr_delay ~ dep_delay + distance + origin", "gaussian", "hc1"),
    "logistic": (_LATE + "log(distance) + hour + origin", "binomial", "model"),
    "logistic, hc1": (_LATE + "log(distance) + hour + origin", "binomial", "hc1"),
    "logistic, with dep_delay": (_LATE + "dep_delay + log(distance) + hour + origin", "binomial", "model"),
    "logistic, with carrier": (_LATE + "log(distance) + hour + origin + carrier", "binomial", "model"),
    "logistic, with carrier and dest": (_LATE + "hour + origin + carrier + dest", "binomial", "model"),
}
_WARNINGS = {"disagree": "disagree", "too far": "moved too far", "separated": "Earlier rows were separated"}


def _over_panels(figures) -> pd.DataFrame:
    found = {(name, text): figures(name, each) for name in PANELS for text, each in _CLUSTERED.items()}
    return 100 * pd.DataFrame(found).T.rename_axis(["table", "clustered"])


def clustered_sizes() -> pd.DataFrame:
    def figures(name: str, is_clustered: bool) -> dict:
        found = {blocks: repeated_units.debiased_sizes(name, is_clustered, 100, blocks=blocks) for blocks in (1, 3)}
        return {f"{what}, K = {blocks}": share for blocks, shares in found.items() for what, share in shares.items()}

    return _over_panels(figures)


def clustered_selection() -> pd.DataFrame:
    def figures(name: str, is_clustered: bool) -> dict:
        covered = repeated_units.subsample_coverage(name, is_clustered, 500)
        return {
            "penalized: any placebo": repeated_units.false_selections(name, is_clustered, 100),
            "subsample: coverage": covered.mean(),
            "lowest of a term": covered.min(),
        }

    return _over_panels(figures)


def _updated(method, batches: list[pd.DataFrame]) -> list:
    fits = [method(batches[0])]
    for rows in batches[1:]:
        fits.append(fits[-1].update(rows))
    return fits


def updates() -> pd.DataFrame:
    flights = datasets.flights()
    found = {}
    for name, (formula, family, cov) in _UPDATED.items():
        method = functools.partial(sd.glm, formula=formula, family=family, cov=cov)
        whole = method(flights).table
        for order, runs in (("by month", 1), ("at random", 10)):
            misses, warned = [], []
            for seed in range(runs):
                rng = np.random.default_rng(seed)
                key = flights["month"] if order == "by month" else rng.integers(12, size=len(flights))
                fits = _updated(method, [rows for _, rows in flights.groupby(key)])
                table = fits[-1].table.drop(fits[-1]._history.separated)
                gaps = [(table[what] - whole[what]) / whole["std_error"] for what in ("estimate", "std_error")]
                misses.append([gap.abs().max() for gap in gaps])
                warned += [[text in str(fit.warnings) for text in _WARNINGS.values()] for fit in fits[1:]]
            estimate, std_error = np.max(misses, axis=0)
            shares = dict(zip(_WARNINGS, 100 * np.mean(warned, axis=0)))
            found[name, order] = {"estimate": estimate, "error, %": 100 * std_error} | shares
    return pd.DataFrame(found).T.rename_axis(["model", "batches"])
