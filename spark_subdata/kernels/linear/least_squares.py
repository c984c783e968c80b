"""Least squares from moments."""

from dataclasses import dataclass

import numpy as np

from .cholesky import Cholesky, kept_by_priority
from .moments import Moments
from .predictor import LinearPredictor


@dataclass
class LeastSquares:
    predictor: LinearPredictor
    cholesky: Cholesky
    rss: float


def normal_equations(moments: Moments, intercept: bool) -> Moments:
    """Moments of ``(x, y)`` ready to solve. Without an intercept, the column of ones is zeroed."""
    if intercept:
        return moments
    zero = np.zeros_like(moments.origin)
    products = moments.about(zero).products.copy()
    products[0, :] = products[:, 0] = 0.0
    return Moments(zero, products)


def least_squares(moments: Moments, intercept: bool, held: int = 0, priority: np.ndarray | None = None) -> LeastSquares:
    """Regress the last column of ``moments`` on the others, of which the last ``held`` stay at zero."""
    equations = normal_equations(moments, intercept)
    gram = equations.products[:-1, :-1]
    with_response = equations.products[:-1, -1]
    cholesky = Cholesky(gram, among=kept_by_priority(gram, priority) & (np.arange(len(gram)) < len(gram) - held))
    coef = cholesky.solve(with_response)
    rss = max(float(equations.products[-1, -1] - coef @ with_response), 0.0)
    coef[0] += equations.origin[-1]
    return LeastSquares(LinearPredictor(equations.origin[:-1], coef), cholesky, rss)
