"""Whether a block corrects its terms by the exact projection or by nodewise lassos."""

import enum

import numpy as np

from ...kernels.inverse.leaks import largest_leak
from ...kernels.linear.cholesky import Cholesky
from ...kernels.losses.rows import RowLoss
from .pilot_fit import PilotSettings, universal_lambda

# With this many rows for each term, the exact projection widens an interval by only 5% on unrelated terms.
AMPLE_ROWS_PER_TERM = 10
# With this many it is still possible.
MIN_ROWS_PER_TERM = 2
# In standard errors for each unit of a missed term's statistic. Unrelated terms leak about lambda by chance.
_MAX_LEAK = 0.6
_CHANCE_LEAK = 2.0
# A term whose variance the others inflate by more than this is all but repeated by them.
_MAX_INFLATION = 50.0
# The blocks' biases add up where their errors average out. With several, less is enough, in any term.
_MAX_INFLATION_IN_BLOCKS = 20.0


class Projection(enum.Enum):
    # The block has rows to spare.
    AMPLE = enum.auto()
    # The nodewise lassos failed their check, and the block has just enough rows.
    NEEDED = enum.auto()
    NODEWISE = enum.auto()
    # They failed it, and there is nothing to take their place.
    LEAKING = enum.auto()

    @property
    def is_exact(self) -> bool:
        return self in (Projection.AMPLE, Projection.NEEDED)


def _can_project(settings: PilotSettings, loss: RowLoss) -> bool:
    return settings.may_project and len(loss.y) >= MIN_ROWS_PER_TERM * loss.size


def has_ample_rows(settings: PilotSettings, loss: RowLoss) -> bool:
    terms = loss.standardization.usable[1:].sum()
    return _can_project(settings, loss) and len(loss.y) >= AMPLE_ROWS_PER_TERM * terms


def _has_repeated_terms(inflation: np.ndarray, support: np.ndarray, blocks: int) -> bool:
    if blocks > 1:
        return bool((inflation > _MAX_INFLATION_IN_BLOCKS).any())
    return bool((inflation[support] > _MAX_INFLATION).any())


def choose_projection(
    settings: PilotSettings, loss: RowLoss, columns: np.ndarray, support: np.ndarray, lam_node: float
) -> tuple[Projection, np.ndarray | None]:
    """Choose how a block projects each term. Also returns the Gram matrix's inverse, if the projection is exact."""
    inverse = Cholesky(columns @ columns.T).inverse() if _can_project(settings, loss) else None
    if has_ample_rows(settings, loss):
        return Projection.AMPLE, inverse
    if inverse is not None and _has_repeated_terms(np.diag(inverse), support, settings.blocks):
        return Projection.NEEDED, inverse
    bound = max(_MAX_LEAK, _CHANCE_LEAK * universal_lambda(loss))
    if not settings.refits or largest_leak(columns, support, lam_node) <= bound:
        return Projection.NODEWISE, None
    return (Projection.LEAKING, None) if inverse is None else (Projection.NEEDED, inverse)
