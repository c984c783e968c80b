"""The models and plans that obey the laws of ``test_models.py``. A new one joins them by being listed here."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from hypothesis import strategies as st
from scipy import special

import spark_subdata as sd


class Model(NamedTuple):
    response: str
    options: dict
    effects: str = ""
    method: Callable = sd.glm
    instruments: str = ""

    def fit(self, data, terms, **more):
        formula = " | ".join(filter(None, [f"{self.response} ~ {terms}", self.effects, self.instruments]))
        return self.method(data, formula, **self.options | more)

    @property
    def is_exact(self):
        return self.method in (sd.glm, sd.multinomial, sd.quantreg)

    @property
    def has_terms_alone(self):
        return self.is_exact and not self.effects

    @property
    def is_offered_by_group(self):
        estimates_dispersion = self.family == "negative_binomial" and "dispersion" not in self.options
        return self.method is sd.glm and not (self.effects or self.instruments or estimates_dispersion)

    @property
    def has_margins(self):
        return not self.effects or self.family == "gaussian"

    @property
    def family(self):
        return self.options.get("family", "gaussian")


MODELS = {
    "linear": Model("amount", {}),
    "linear, weighted": Model("amount", {"weights": "w", "offset": "o", "cov": "hc3"}),
    "linear, clustered": Model("amount", {"cluster": ["unit", "h"]}),
    "linear, cr2": Model("amount", {"weights": "w", "cluster": "unit", "cov": "cr2"}),
    "logit": Model("event", {"family": "binomial"}),
    "probit": Model("event", {"family": "binomial", "link": "probit", "cov": "hc1"}),
    "poisson": Model("count", {"family": "poisson", "offset": "o", "cov": "hc2"}),
    "poisson, clustered": Model("count", {"family": "poisson", "cluster": "unit"}),
    "gamma": Model("amount", {"family": "gamma", "link": "log", "weights": "w"}),
    "tweedie": Model("count", {"family": "tweedie", "cov": "hc0"}),
    "negative binomial": Model("count", {"family": "negative_binomial", "dispersion": 0.1}),
    "absorbed": Model("amount", {"weights": "w"}, "unit + year"),
    "absorbed, hc1": Model("amount", {"cov": "hc1"}, "year"),
    "absorbed, clustered": Model("amount", {"cluster": "unit"}, "unit + year"),
    "absorbed, cr2": Model("count", {"family": "poisson", "cluster": "unit", "cov": "cr2"}, "unit + year"),
    "absorbed poisson": Model("count", {"family": "poisson", "offset": "o"}, "unit + year"),
    "estimated dispersion": Model("spread_count", {"family": "negative_binomial", "offset": "o", "weights": "w"}),
    "quasipoisson": Model("spread_count", {"family": "quasipoisson"}),
    "absorbed quasipoisson": Model("spread_count", {"family": "quasipoisson"}, "year"),
    "instruments": Model("amount", {"weights": "w", "cov": "hc1"}, instruments="price ~ cost + I(cost^2)"),
    "absorbed instruments": Model("amount", {"cluster": "unit"}, "unit + year", instruments="price ~ cost"),
    "multinomial": Model("choice", {"cov": "hc1"}, method=sd.multinomial),
    "median": Model("amount", {}, method=sd.quantreg),
    "quantiles": Model("amount", {"q": [0.3, 0.7], "weights": "w", "cluster": "unit"}, method=sd.quantreg),
    "iboss": Model("amount", {"k": 200, "key": "id"}, method=sd.iboss),
    "subsample": Model("count", {"family": "poisson", "k": 400, "key": "id"}, method=sd.subsample),
    "lasso's refit": Model("amount", {"lam": 1e-4, "blocks": 1, "cov": "model"}, method=sd.penalized),
}


class Plan(NamedTuple):
    """The thresholds that force a plan, the models that have it, and the words by which ``explain`` shows it."""

    thresholds: dict
    suits: Callable = lambda model: True
    shown_as: str = ""


def is_iterated(model):
    return model.has_terms_alone and (model.family != "gaussian" or model.method is not sd.glm)


PLANS = {
    "compiled kernels": Plan({"values_before_compiling": 0}),
    "short batches": Plan({"max_batch_rows": 256, "merge_bytes": 1}),
    "a pass for the levels": Plan({"open_scan_terms": 1}, lambda model: model.has_terms_alone, "while the levels"),
    "cells": Plan({"min_grouped_rows": 0, "probed_rows": 2_000}, is_iterated, "are grouped into"),
    "thin levels": Plan(
        {"min_rows_for_thin_levels": 0},
        lambda model: is_iterated(model) and model.method is not sd.quantreg,
        "are held on the driver",
    ),
    "clusters' products": Plan(
        {"min_rows_for_cluster_moments": 0, "max_cluster_moment_terms": 30},
        lambda model: model.is_offered_by_group and model.family == "gaussian" and "cluster" in model.options,
        "and the clusters' meat",
    ),
    "few held rows": Plan({"held_rows": 0, "held_rows_per_term": 100}, lambda model: model.method is sd.quantreg),
    "buckets": Plan({"few_levels": 0, "bucket_bytes": 100_000}, lambda model: model.effects, "shuffled once"),
    "codes beside effects": Plan({"min_sparse_terms": 1}, lambda model: model.effects),
    "codes in buckets": Plan(
        {"min_sparse_terms": 1, "few_levels": 0, "bucket_bytes": 100_000}, lambda model: model.effects, "shuffled once"
    ),
    "effects by passes": Plan(
        {"max_coupling_entries": 0, "max_batch_rows": 256},
        lambda model: "+" in model.effects,
        "Each step of conjugate gradients",
    ),
}

# Every one has ``x`` and the factor ``g``. ``h`` has enough levels to be held as codes.
TERMS = st.sampled_from(["x + g", "x + z + g + h", "x * z + g", "x + g / z", "x + log(z + 9) + g + h", "x * g"])


def table(seed, rows=1_000):
    """Rows with a response for every family, and nothing that is rare or has much leverage."""
    rng = np.random.default_rng(seed)

    def levels(count):
        return rng.permutation(rows) % count

    x, z = rng.uniform(-2, 2, (2, rows))
    eta = 0.3 * x - 0.2 * z
    return pd.DataFrame({
        "id": np.arange(rows),
        "x": x,
        "z": z,
        "g": np.array(list("abcdef"))[levels(6)],
        "h": [f"h{each}" for each in levels(13)],
        "unit": levels(31),
        "year": levels(4),
        "w": rng.uniform(1, 2, rows),
        "o": rng.uniform(0, 0.2, rows),
        "copies": rng.integers(1, 4, rows),
        "amount": rng.gamma(20, np.exp(eta / 4) / 20),
        "event": 1.0 * (rng.random(rows) < special.expit(eta)),
        "count": rng.poisson(3 * np.exp(eta)),
        "spread_count": rng.poisson(rng.gamma(3, np.exp(eta))),
        "choice": np.array(["no", "yes", "maybe"])[(np.outer(eta, [0, 1, -1]) + rng.gumbel(size=(rows, 3))).argmax(1)],
        "cost": (cost := rng.uniform(-2, 2, rows)),
        "price": cost + rng.standard_normal(rows),
    })  # fmt: skip
