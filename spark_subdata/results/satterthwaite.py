"""The degrees of freedom of any contrast under CR2, and of any joint test, without the rows.

Under the model, a contrast's CR2 variance is a sum of squares with one term for each cluster. Those terms'
covariances give Satterthwaite's degrees of freedom, and Hotelling's for several contrasts (Pustejovsky and Tipton,
2018). All is in coordinates in which the information is the identity, and A is a cluster's share of it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass
class Satterthwaite:
    """Each stack has a matrix for each cluster, or fewer matrices with the same sums of products."""

    whitening: np.ndarray  # From a gradient in the covered coefficients to these coordinates.
    seen: np.ndarray  # The sum of ``own``: the share of a variance that the residuals can show.
    own: np.ndarray  # A, less the directions in which the cluster fits itself exactly.
    shared: np.ndarray  # A (I - A)^(-1/2), through which the fit ties two clusters' residuals together.
    overlap: np.ndarray  # The square of ``shared``.

    def _directions(self, gradients: np.ndarray) -> np.ndarray:
        directions = gradients @ self.whitening
        return directions / np.linalg.norm(directions, axis=1, keepdims=True)

    @np.errstate(all="ignore")
    def seen_shares(self, gradients: np.ndarray) -> np.ndarray:
        """The share of each contrast's variance that CR2 can estimate. It is below 1 if one cluster alone has a say."""
        directions = self._directions(gradients)
        return np.einsum("kr,kr->k", directions @ self.seen, directions)

    @np.errstate(all="ignore")
    def of_each(self, gradients: np.ndarray) -> np.ndarray:
        """Satterthwaite's degrees of freedom for each contrast."""
        spreads = np.zeros(len(gradients))
        for k, direction in enumerate(self._directions(gradients)):
            ties = self.shared @ direction
            products = ties @ ties.T if len(ties) < ties.shape[1] else ties.T @ ties
            own, overlap = (stack @ direction @ direction for stack in (self.own, self.overlap))
            spreads[k] = own @ own + np.vdot(products, products) - overlap @ overlap
        return np.maximum(self.seen_shares(gradients) ** 2 / spreads, 1.0)

    def of_all(self, gradients: np.ndarray) -> float:
        """The degrees of freedom of the Wishart distribution that is nearest to the contrasts' covariance."""
        directions = self._directions(gradients).T
        variances, axes = np.linalg.eigh(directions.T @ self.seen @ directions)
        directions = directions @ axes / np.sqrt(variances)
        ties = self.shared @ directions
        spread = sum(_spread(each.T @ ties) for each in ties)
        spread += _spread(directions.T @ self.own @ directions) - _spread(directions.T @ self.overlap @ directions)
        return len(gradients) * (len(gradients) + 1) / spread


def _spread(matrices: np.ndarray) -> float:
    """The sum of each matrix's squared trace and of its square's trace."""
    return float((np.einsum("gss->g", matrices) ** 2).sum() + np.einsum("gst,gts->", matrices, matrices))
