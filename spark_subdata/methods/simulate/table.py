"""``sd.simulate``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from ...errors import SubdataError, check_choice, check_integer, check_number
from ...sources.generated import Tiling, generate
from .cases import CASES, Covariates

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_TILE_VALUES = 1 << 20
_MIN_TILE_ROWS = 64
# NumPy cannot draw from a Poisson mean much above the exponential of this.
_MAX_LOG_MEAN = 40


def _gaussian(rng: np.random.Generator, eta: np.ndarray, sigma: float) -> np.ndarray:
    return eta + sigma * rng.standard_normal(len(eta))


def _binomial(rng: np.random.Generator, eta: np.ndarray, sigma: float) -> np.ndarray:
    return rng.random(len(eta)) < special.expit(eta)


def _poisson(rng: np.random.Generator, eta: np.ndarray, sigma: float) -> np.ndarray:
    return rng.poisson(np.exp(np.minimum(eta, _MAX_LOG_MEAN)))


_RESPONSES = {"gaussian": _gaussian, "binomial": _binomial, "poisson": _poisson}


@dataclass(frozen=True)
class _Simulation:
    covariates: Covariates
    intercept: float
    slopes: np.ndarray
    family: str
    sigma: float
    rows: int
    seed: int

    @property
    def tile_rows(self) -> int:
        return max(_MIN_TILE_ROWS, _TILE_VALUES // len(self.slopes))

    def tile(self, number: int) -> np.ndarray:
        """One array row for each covariate, and then the response."""
        rng = np.random.default_rng([self.seed, number])
        first = number * self.tile_rows
        places = (np.arange(first, min(self.rows, first + self.tile_rows)) + 0.5) / self.rows
        x = self.covariates(rng, len(self.slopes), places)
        y = _RESPONSES[self.family](rng, self.intercept + self.slopes @ x, self.sigma)
        return np.vstack([x, y])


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
    spark: SparkSession | None = None,
) -> Any:
    """Make one of the papers' simulated tables. The rows depend on the seed alone, and not on the partitioning.

    Args:
        case: How the covariates are drawn: ``"normal"``, ``"lognormal"``, ``"t2"``, ``"mixture"``, ``"interactions"``,
            ``"ordered-mixture"``, ``"independent"``, ``"correlated"``, ``"sparse"`` or ``"bivariate"``.
        n: The number of rows.
        p: The number of covariates. This and the true parameters are the paper's by default.
        family: The response's distribution: ``"gaussian"``, ``"binomial"`` or ``"poisson"``.
        coef: The true slopes, which are padded with zeros.
        intercept: The true intercept.
        sigma: The standard deviation of the Gaussian noise.
        seed: The seed of all random choices.
        spark: Where the work runs. By default that is the active session, or else local threads.

    Returns:
        The columns ``id``, ``x1`` to ``xp``, and ``y``. With a Spark session the executors make them as a DataFrame,
            and without one they are pandas.

    Examples:
        >>> sd.simulate("normal", 3, p=2)
           id        x1        x2         y
        0   0  1.010972  0.996243 -0.789050
        1   1  0.576275  0.290912 -0.002636
        2   2 -0.044769 -0.241930  0.837280
    """
    check_choice("case", case, CASES)
    check_choice("family", family, _RESPONSES)
    paper = CASES[case]
    n = check_integer("n", n, 1)
    p = paper.p if p is None else check_integer("p", p, 1)
    if p != paper.p and not paper.any_p:
        raise SubdataError(f"The case {case!r} has {paper.p} covariates. Leave out p=.")
    slopes = paper.coef(p) if coef is None else np.array([check_number("coef", each) for each in coef])
    if len(slopes) > p:
        raise SubdataError(f"coef has {len(slopes)} entries for {p} covariates. Shorten it or raise p.")
    simulation = _Simulation(
        covariates=paper.covariates,
        intercept=paper.intercept if intercept is None else check_number("intercept", intercept),
        slopes=np.append(slopes, np.zeros(p - len(slopes))),
        family=family,
        sigma=paper.sigma if sigma is None else check_number("sigma", sigma, 0, ends="[)"),
        rows=n,
        seed=check_integer("seed", seed, 0),
    )
    names = [*(f"x{j + 1}" for j in range(p)), "y"]
    return generate(Tiling(simulation.tile, names, n, simulation.tile_rows, values=n * p), spark)
