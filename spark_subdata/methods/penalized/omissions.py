"""What a selection left out: the other levels of a factor, and terms that all rows together want."""

import numpy as np
from scipy import special

from ...design.encoding.terms import Design
from ...estimation.checks import DOUBT_LEVEL
from ...estimation.likelihood import LikelihoodFit
from ...kernels.linear.cholesky import Cholesky

# A term with less of its information left by the others is collinear with them.
_MIN_OWN_INFORMATION = 1e-9
# Where the residuals are rounding, they want nothing.
_ROUNDING = 1e-12


def with_whole_factors(design: Design, columns: np.ndarray, dropped: np.ndarray) -> np.ndarray:
    """The columns, with every level of each factor that has one among them.

    A level that is left out joins the reference level, which changes what all the others' contrasts mean.
    """
    is_in = np.isin(np.arange(design.width), columns)
    for term, span in design.spans:
        if is_in[span].any() and any(part.levels is not None for part in term):
            is_in[span] |= ~dropped[span]
    return np.flatnonzero(is_in)


def wanted_terms(refit: LikelihoodFit, held: int, candidates: int) -> dict[int, float]:
    """Forward selection by score tests among the refit's last columns, which it held at zero.

    Returns each one's place among those, and its p-value corrected for all the candidates.
    """
    optimum = refit.optimum
    if not held or optimum.deviance <= _ROUNDING * refit.null_deviance:
        return {}
    last = slice(len(optimum.kept) - held, None)
    information = optimum.sums.expected
    gradient = optimum.sums.gradient
    on_the_others = Cholesky(information, among=optimum.kept).solve(information[:, last])
    scores = gradient[last] - gradient @ on_the_others
    own_information = information[last, last] - information[last] @ on_the_others
    negligible = _MIN_OWN_INFORMATION * np.diag(information)[last]
    scale = refit.estimator.cautious_scale

    wanted: dict[int, float] = {}
    while len(wanted) < min(held, refit.residual_df - 1):
        variances = np.diag(own_information)
        squares = np.divide(scores**2, variances, out=np.zeros(held), where=variances > negligible)
        best = int(np.argmax(squares))
        p_value = candidates * float(special.chdtrc(1, squares[best] / scale))
        if not p_value < DOUBT_LEVEL:
            break
        wanted[best] = p_value
        on_best = own_information[best] / variances[best]
        scores = scores - on_best * scores[best]
        own_information = own_information - np.outer(on_best, own_information[best])
    return wanted
