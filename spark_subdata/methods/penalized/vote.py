"""The blocks' vote on the terms (equation 4)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...engine.blocks.blocking import Blocking
from .local_fit import LocalFit

_MEAN_ROUNDING = 1e-12
# Keeps a whole number of blocks from rounding down.
_VOTE_ROUNDING = 1e-9


@dataclass
class Ballot:
    """The blocks' votes, with an entry for each term."""

    votes: np.ndarray
    # Among the blocks that can judge the term, and NaN where none can.
    share: np.ndarray
    # Whether the term varies only between blocks.
    unjudged: np.ndarray
    # The size of the blocks' pooled gradient: how near a term that lost came to entering.
    steepness: np.ndarray

    @property
    def dropped(self) -> np.ndarray:
        """Whether the term is constant or collinear everywhere."""
        return np.isnan(self.share) & ~self.unjudged

    def winners(self, threshold: float, unpenalized: np.ndarray) -> np.ndarray:
        """The columns of the selected terms."""
        return np.flatnonzero(((self.share > threshold) | unpenalized | self.unjudged) & ~self.dropped)

    def most_voted(self, outside: np.ndarray, count: int) -> np.ndarray:
        """The terms with a vote that are not in ``outside``: the strongest first, and at most ``count``."""
        ranked = np.lexsort((-self.steepness, -self.votes))
        return ranked[(self.votes[ranked] > 0) & ~np.isin(ranked, outside)][:count]

    def runners_up(self, outside: np.ndarray, count: int) -> np.ndarray:
        """The ``most_voted``, and as many more with the steepest gradient. One block gives only those."""
        voted = self.most_voted(outside, count)
        ranked = np.argsort(-self.steepness, kind="stable")
        is_new = ~np.isin(ranked, np.append(outside, voted)) & ~self.dropped[ranked]
        return np.append(voted, ranked[is_new][:count])


def count_votes(fits: list[LocalFit], blocking: Blocking) -> Ballot:
    """Blocks count by size, but random ones alike: their sizes differ by chance, which must not break a tie."""
    chosen = np.array([fit.chosen for fit in fits])
    voices = np.array([fit.can_judge * (1.0 if blocking.is_random else fit.totals.weight) for fit in fits])
    with np.errstate(invalid="ignore"):
        share = (voices * chosen).sum(axis=0) / voices.sum(axis=0)
    means = np.array([fit.columns.mean for fit in fits])
    varies_between = np.ptp(means, axis=0) > _MEAN_ROUNDING * np.abs(means).max(axis=0, initial=0.0)
    constant_within = np.all([fit.columns.constant for fit in fits], axis=0)
    gradient = np.average([fit.gradient for fit in fits], axis=0, weights=[fit.totals.weight for fit in fits])
    return Ballot(chosen.sum(axis=0), share, np.isnan(share) & varies_between & constant_within, np.abs(gradient))


def false_selection_bound(fits: list[LocalFit], candidates: np.ndarray, threshold: float) -> float:
    """Theorem 3, with every candidate counted as possible noise and the largest local model as s*."""
    terms = int(candidates.sum())
    blocks = len(fits)
    largest = max(np.count_nonzero(fit.chosen[candidates]) for fit in fits)
    if terms == 0 or threshold * blocks < largest * blocks / terms - 1:
        return math.nan
    losing_votes = math.floor(threshold * blocks + _VOTE_ROUNDING)
    return terms * float(special.bdtrc(losing_votes, blocks, largest / terms))
