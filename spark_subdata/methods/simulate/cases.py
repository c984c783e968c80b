"""The papers' data-generating cases."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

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
class Case:
    """A law of the covariates, with the paper's number of them, slopes, intercept and noise."""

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
    "normal": Case(_normal, 50, np.ones, 1, 3),
    "lognormal": Case(_lognormal, 50, np.ones, 1, 3),
    "t2": Case(_student, 50, np.ones, 1, 3),
    "mixture": Case(_mixture, 50, np.ones, 1, 3),
    "interactions": Case(_interactions, 50, np.ones, 1, 3, any_p=False),
    "ordered-mixture": Case(_ordered_mixture, 50, np.ones, 1, 1),
    # Chen and Xie, section 4.2.
    "independent": Case(_independent, 1000, _first_thirty),
    "correlated": Case(_autoregressive, 1000, _first_thirty),
    # Battey and others, section 5.1.
    "sparse": Case(_independent, 5000, _last_three),
    # Wu, Zhu and Wang, section 3.3.
    "bivariate": Case(_bivariate, 2, np.zeros, any_p=False),
}
