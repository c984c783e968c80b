"""What collinear terms leave undecided: the changes in the coefficients that move no fitted value."""

from dataclasses import replace

import numpy as np

from ..kernels.linear.cholesky import Cholesky
from ..results.estimates import Aliasing, Estimates

# A smaller entry of a basis is rounding. The others are 1, or products of centres, which are large.
_NEGLIGIBLE = 1e-4


class Aliases:
    """One such change for each slope that is not ``kept``. The ``information`` is about the ``origin``."""

    def __init__(self, information: np.ndarray, kept: np.ndarray, origin: np.ndarray) -> None:
        self._information = information
        self._origin = origin
        self._dropped = np.append(False, ~kept[1:])
        self._vectors = np.empty((0, len(kept)))
        if self._dropped.any():
            self._vectors = Cholesky(information, among=kept).null_vectors(information, self._dropped)

    def _about(self, origin: np.ndarray | float) -> np.ndarray:
        vectors = self._vectors.copy()
        vectors[:, 0] += vectors[:, 1:] @ (origin - self._origin)
        return vectors

    def plain_basis(self, uncentring: np.ndarray | None) -> np.ndarray | None:
        """Undoing a centre may give a dropped term a coefficient. This basis hands that on to the terms that stay."""
        if uncentring is None or not uncentring[np.ix_(self._dropped, ~self._dropped)].any():
            return uncentring
        changes = uncentring @ self._about(0.0).T
        basis = uncentring - changes @ np.linalg.lstsq(changes[self._dropped], uncentring[self._dropped], rcond=None)[0]
        return basis * (np.abs(basis) > _NEGLIGIBLE)

    def attached_to(self, estimates: Estimates, squares: np.ndarray | None = None) -> Estimates:
        """``squares`` has the weight and each column's sum of squares, where effects were taken off the columns."""
        if not self._dropped.any():
            return estimates
        squares = np.diag(self._information) if squares is None else squares
        return replace(estimates, aliasing=Aliasing.of(self._about(estimates.origin), squares))
