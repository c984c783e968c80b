"""Finding the zero counts that a Poisson model predicts perfectly, before any step is taken.

A row is *separated* if some direction lowers its predictor, raises none, and leaves that of every row with an event
as it is (Correia, Guimaraes and Zylkin, 2021). Such directions come from slopes that are collinear among the events,
and from sets of levels that no event connects. A linear programme finds the mix of them that separates most rows.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
import scipy

from ....engine.keyed.rows import KeyedRows
from ....engine.progress import purpose
from ....kernels.effects.sets import Pair, Sets
from .layout import Layout
from .panel import Estimate, Panel, Sieve

# With more kinds of zero counts that can move, Newton's steps are left to find any separation.
_MAX_PATTERNS = 200_000
# The directions move no row by much more than 1, so a smaller move is rounding.
_DECIMALS = 8
# So each unit of a direction may raise a row by this much. It costs more than all rows together could gain by that.
_SLACK = 3e-8


@dataclass
class _Patterns:
    """The distinct ways in which zero counts move: by each direction, and then between which sets of each pair."""

    rows: np.ndarray

    @classmethod
    def of(cls, sieve: Sieve, directions: list[Estimate], pairs: list[Pair], rows: KeyedRows) -> _Patterns:
        panel = Panel(rows, sieve)
        is_event = panel.values[:, -1] > 0
        columns = [np.round(panel.along(direction), _DECIMALS) for direction in directions]
        for pair in pairs:
            first, second = pair.sets[panel.rows.codes[[pair.first, pair.second]]]
            if pair.first == 0 and len(panel.index):
                first = np.where(panel.local < 0, first, panel.of_local_levels(second, is_event)[panel.local])
            columns += [first * (first != second), second * (first != second)]
        table = np.column_stack(columns) + 0.0
        return cls(np.unique(table[~is_event & table.any(axis=1)], axis=0)[: _MAX_PATTERNS + 1])

    def merge(self, other: _Patterns) -> None:
        self.rows = np.unique(np.vstack([self.rows, other.rows]), axis=0)[: _MAX_PATTERNS + 1]


@purpose("find the zero counts that are predicted perfectly")
def separating_direction(layout: Layout, directions: list[Estimate], sets: Sets) -> Estimate | None:
    """A ``Sieve.separating``, if there is one. The ``directions`` and the ``sets`` are those of the events alone."""
    if not (directions or sets.split):
        return None
    width = len(directions) + 2 * len(sets.split)
    summarize = functools.partial(_Patterns.of, layout.sieve, directions, sets.split)
    patterns = layout.items.fold(summarize, 8 * width * _MAX_PATTERNS)
    if patterns is None or not 0 < len(patterns.rows) <= _MAX_PATTERNS:
        return None
    amounts = _most_separating(_moves(patterns.rows, len(directions), sets.split), len(directions))
    if amounts is None:
        return None
    of_directions, *by_set = np.split(amounts, np.cumsum([len(directions), *(pair.size for pair in sets.split)])[:-1])
    found = Estimate(np.zeros(len(layout.origin) - 1), sets.shifts(by_set)[0])
    for amount, direction in zip(of_directions, directions):
        found = found.moved(amount * np.concatenate(direction))
    return found


def _moves(patterns: np.ndarray, directions: int, pairs: list[Pair]) -> scipy.sparse.csr_matrix:
    """How far each pattern's predictor moves for a unit of each direction, and of each set's shift."""
    blocks = [scipy.sparse.csr_matrix(patterns[:, :directions])]
    for number, pair in enumerate(pairs):
        first, second = patterns[:, directions + 2 * number :][:, :2].astype(int).T
        sets = scipy.sparse.identity(pair.size, format="csr")
        blocks.append(sets[first] - sets[second])
    return scipy.sparse.hstack(blocks, format="csr")


def _most_separating(moves: scipy.sparse.csr_matrix, directions: int) -> np.ndarray | None:
    """Amounts that move no pattern up, and as many as possible down by 1 or more. None if none can go down."""
    from scipy.optimize import linprog

    patterns, amounts = moves.shape
    along = moves[:, :directions].toarray()
    # The unknowns: how far to go back along each direction, and forth, each set's shift, and each pattern's fall.
    counts = [2 * directions, amounts - directions, patterns]
    found = linprog(
        np.repeat([10 * _SLACK * patterns, 0.0, -1.0], counts),
        A_ub=scipy.sparse.hstack(
            [-along - _SLACK, along - _SLACK, moves[:, directions:], scipy.sparse.identity(patterns)]
        ),
        b_ub=np.zeros(patterns),
        bounds=np.repeat([(0, np.inf), (-np.inf, np.inf), (0, 1)], counts, axis=0),
    )
    if not (found.success and found.x[-patterns:].max() > 0.5):
        return None
    back, forth, shifts, _ = np.split(found.x, [directions, 2 * directions, directions + amounts])
    return np.append(forth - back, shifts)
