"""The papers' data-generating cases."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ...errors import SubdataError, check_choice, check_integer, check_number
from ...sources.generated import generate

_TILE_VALUES = 1 << 20

# Covariates as a (p, rows) array, from a generator, p and each row's place in the table between 0 and 1.
Covariates = Callable[[np.random.Generator, int, np.ndarray], np.ndarray]


def _independent(rng: np.random.Generator, p: int, place: np.ndarray) -> np.ndarray:
    return rng.standard_normal((p, len(place)))


def _autoregressive(rng: np.random.Generator, p: int, place: np.ndarray) -> np.ndarray:
    x = _independent(rng, p, place)
    for j in range(1, p):
        x[j] = 0.6 * x[j - 1] + 0.8 * x[j]
    return x


def _normal(rng: np.random.Generator, p: int, place: np.ndarray) -> np.ndarray:
    return (_independent(rng, p, place) + rng.standard_normal(len(place))) * math.sqrt(0.5)


def _lognormal(rng: np.random.Generator, p: int, place: np.ndarray) -> np.ndarray:
    return np.exp(_normal(rng, p, place))


def _student(rng: np.random.Generator, p: int, place: np.ndarray, df: int = 2) -> np.ndarray:
    return _normal(rng, p, place) / np.sqrt(rng.chisquare(df, len(place)) / df)


def _ordered_mixture(rng: np.random.Generator, p: int, place: np.ndarray, centre: float = 0.0) -> np.ndarray:
    x = np.empty((p, len(place)))
    parts = [place // 0.2 == i for i in range(5)]
    x[:, parts[0]] = centre + _normal(rng, p, place[parts[0]])
    x[:, parts[1]] = centre + _student(rng, p, place[parts[1]])
    x[:, parts[2]] = centre + _student(rng, p, place[parts[2]], df=3)
    x[:, parts[3]] = rng.uniform(0, 2, (p, parts[3].sum()))
    x[:, parts[4]] = _lognormal(rng, p, place[parts[4]])
    return x


def _mixture(rng: np.random.Generator, p: int, place: np.ndarray) -> np.ndarray:
    return _ordered_mixture(rng, p, rng.random(len(place)), centre=1.0)


def _interactions(rng: np.random.Generator, p: int, place: np.ndarray) -> np.ndarray:
    v = _normal(rng, 20, place)
    return np.vstack([v, v[0] * v, v[1] * v[10:]])


def _bivariate(rng: np.random.Generator, p: int, place: np.ndarray) -> np.ndarray:
    return np.array([[5.0, 0.0], [2.0, 1.0]]) @ _independent(rng, 2, place)


@dataclass(frozen=True)
class _Case:
    covariates: Covariates
    p: int
    coef: Callable[[int], np.ndarray]
    intercept: float = 0.0
    sigma: float = 1.0
    any_p: bool = True


def _first_thirty(p: int) -> np.ndarray:
    return 0.5 * (np.arange(p) < 30)


def _last_three(p: int) -> np.ndarray:
    return 1.0 * (np.arange(p) >= p - 3)


CASES = {
    # Wang, Yang and Stufken, section 5.1, and Wang's case 4.
    "normal": _Case(_normal, 50, np.ones, 1, 3),
    "lognormal": _Case(_lognormal, 50, np.ones, 1, 3),
    "t2": _Case(_student, 50, np.ones, 1, 3),
    "mixture": _Case(_mixture, 50, np.ones, 1, 3),
    "interactions": _Case(_interactions, 50, np.ones, 1, 3, any_p=False),
    "ordered-mixture": _Case(_ordered_mixture, 50, np.ones, 1, 1),
    # Chen and Xie, section 4.2.
    "independent": _Case(_independent, 1000, _first_thirty),
    "correlated": _Case(_autoregressive, 1000, _first_thirty),
    # Battey and others, section 5.1.
    "sparse": _Case(_independent, 5000, _last_three),
    # Wu, Zhu and Wang, section 3.3.
    "bivariate": _Case(_bivariate, 2, np.zeros, any_p=False),
}


def _tile(
    covariates: Covariates, coef: np.ndarray, family: str, sigma: float, seed: int, n: int, rows: int, tile: int
) -> np.ndarray:
    rng = np.random.default_rng([seed, tile])
    x = covariates(rng, len(coef) - 1, (np.arange(tile * rows, min(n, (tile + 1) * rows)) + 0.5) / n)
    eta = coef[0] + coef[1:] @ x
    if family == "gaussian":
        return np.vstack([x, eta + sigma * rng.standard_normal(len(eta))])
    if family == "binomial":
        return np.vstack([x, rng.random(len(eta)) < special.expit(eta)])
    return np.vstack([x, rng.poisson(np.exp(np.minimum(eta, 40)))])


def simulate(
    case: str,
    n: int,
    *,
    p: int | None = None,
    family: str = "gaussian",
    coef: Sequence[float] | None = None,
    intercept: float | None = None,
    sigma: float | None = None,
    seed: int = 0,
    spark: Any = None,
) -> Any:
    """n rows of one of the papers' cases, with columns id, x1 to xp, and y.

    ``p``, the slopes ``coef`` (padded with zeros), ``intercept`` and the noise ``sigma`` default to the
    paper's. The rows depend on the seed alone, not on the partitioning. With ``spark`` or an active
    session they are made on the executors and come back as a DataFrame; otherwise as pandas.
    """
    check_choice("case", case, CASES)
    check_choice("family", family, ("gaussian", "binomial", "poisson"))
    chosen, n, seed = CASES[case], check_integer("n", n, 1), check_integer("seed", seed, 0)
    p = chosen.p if p is None else check_integer("p", p, 1)
    if p != chosen.p and not chosen.any_p:
        raise SubdataError(f"The case {case!r} has {chosen.p} covariates. Leave out p=.")
    slopes = chosen.coef(p) if coef is None else np.array([check_number("coef", each) for each in coef])
    if len(slopes) > p:
        raise SubdataError(f"coef has {len(slopes)} entries for {p} covariates. Shorten it or raise p.")
    level = chosen.intercept if intercept is None else check_number("intercept", intercept)
    noise = chosen.sigma if sigma is None else check_number("sigma", sigma, 0, ends="[)")
    rows, line = max(64, _TILE_VALUES // p), np.concatenate([[level], slopes, np.zeros(p - len(slopes))])
    make = functools.partial(_tile, chosen.covariates, line, family, noise, seed, n, rows)
    return generate(make, math.ceil(n / rows), rows, [*(f"x{j + 1}" for j in range(p)), "y"], spark, n * p)
