"""Terms that the lasso passed over because they so resemble the chosen ones.

The lasso judges a term by its correlation with the residual. What the chosen terms leave of a near-duplicate is
short, so that correlation is small even where the term's own statistic is large.
"""

import numpy as np

from ...kernels.likelihood.observations import MIN_INFORMATION
from ...kernels.losses.rows import RowLoss

# Above the 2 log d that the largest squared statistic of noise reaches.
_MARGIN = 2.0
# A term with less of its information left by the others is collinear with them.
_MIN_OWN_INFORMATION = 1e-10
_MAX_ADDED = 20
# Below this share of the response's, the residuals' sum of squares is rounding.
_ROUNDING = 1e-12


def passed_over(loss: RowLoss, beta: np.ndarray, intercept: bool, noise_bound: float) -> list[int]:
    """Forward selection from the fit ``beta``, on the likelihood's expansion there."""
    found = loss.family.derivatives(loss.y, loss.eta(beta[None])[0])
    information = np.maximum(found.expected * loss.weight, MIN_INFORMATION)
    root = np.sqrt(information)
    residual = found.score * loss.weight / root
    chosen = np.flatnonzero(np.append(intercept, beta[1:]))
    basis = np.linalg.qr((loss.columns[chosen] * root).T)[0].T
    whole = np.einsum("ij,ij,j->i", loss.columns, loss.columns, information)
    own = whole - np.square(loss.columns @ (basis * root).T).sum(axis=1)

    added: list[int] = []
    while len(added) < _MAX_ADDED and len(basis) < len(root) / 2:
        rss = residual @ residual
        scale = rss / (len(root) - len(basis))
        is_candidate = own > _MIN_OWN_INFORMATION * whole
        is_candidate[0] = False
        squares = np.divide((loss.columns @ (root * residual)) ** 2, own, out=np.zeros(len(own)), where=is_candidate)
        best = int(np.argmax(squares))
        bound = (noise_bound + _MARGIN) * (scale if loss.family.has_free_scale else max(scale, 1.0))
        if squares[best] <= bound or rss <= _ROUNDING * information @ loss.y**2:
            break
        new = loss.columns[best] * root
        new -= (basis @ new) @ basis
        new /= np.linalg.norm(new)
        residual -= (residual @ new) * new
        own -= (loss.columns @ (new * root)) ** 2
        basis = np.vstack([basis, new])
        added.append(best)
    return added
