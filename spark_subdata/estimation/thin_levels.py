"""The levels that would cost Newton's method a pass for each of their own steps: the rare and the separated."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..design.encoding.rows import Rows
from ..kernels.hashing import Stream, row_hash, unit_interval
from ..kernels.linear.predictor import LinearPredictor
from ..kernels.matrix.split import keeping
from .equations import Sums
from .newton import TOLERANCE, Evaluate, Iterate, Optimum, StartingPoint, SummedSurface

# With this many rows of its rarer outcome, a level converges as fast as the common terms do.
_AMPLE_OUTCOMES = 1_000
_MAX_ROWS = 50_000
_MAX_BYTES = 32 << 20
_MAX_SHARE_OF_TABLE = 0.2
# A separated level's rows count for nothing in the limit, so this many stand for all.
_SEPARATED_ROWS = 200
# As a chance, it keeps a row whatever else is added to it.
_CERTAIN = 1e6
_MAX_ROUNDS = 5


@dataclass(frozen=True)
class ThinLevels:
    """Two linear functions of a row: how many of these levels it has, and its chance of being kept if it has any."""

    membership: LinearPredictor
    chance: LinearPredictor
    own_columns: np.ndarray  # Whether each coefficient is that of such a level.
    nbytes: int

    @classmethod
    def find(
        cls, counts: np.ndarray, kept: np.ndarray, factor_of: np.ndarray, row_bytes: int, of_classes: bool = False
    ) -> ThinLevels | None:
        """The thinnest that can be afforded, if there are any.

        ``counts`` is as in ``Outcomes`` or, ``of_classes``, has a line for the rows and one for each class.
        ``kept`` says which coefficients are free. ``factor_of`` numbers each slope's categorical term, or is -1.
        """
        counts = np.nan_to_num(counts)
        columns = np.flatnonzero(kept[1:] & (counts[0, 1:] > 0)) + 1
        # A factor's reference level is the intercept less its other levels.
        factors = np.unique(factor_of[factor_of >= 0]) if kept[0] else np.arange(0)
        references = np.column_stack([np.ones(len(factors)), -1.0 * ((factor_of == factors[:, None]) & kept[1:])])
        by_level = np.hstack([counts[:, columns], counts @ references.T])
        rows = by_level[0]
        others = rows - by_level[1:].max(axis=0, initial=0.0)
        rarer_outcome = by_level[1:].min(axis=0) if of_classes else others
        held_rows = np.where(others == 0, np.minimum(rows, _SEPARATED_ROWS), rows)

        room = min(_MAX_ROWS, _MAX_BYTES // row_bytes, _MAX_SHARE_OF_TABLE * counts[0, 0])
        chances = np.zeros(len(rows))
        total = 0
        for level in np.argsort(rarer_outcome, kind="stable"):
            is_thin = rarer_outcome[level] < _AMPLE_OUTCOMES and 0 < rows[level] < counts[0, 0]
            if is_thin and total + held_rows[level] <= room:
                total += int(held_rows[level])
                chances[level] = _CERTAIN if held_rows[level] == rows[level] else held_rows[level] / rows[level]
        if not total:
            return None

        def linear(by_level: np.ndarray) -> LinearPredictor:
            coef = by_level[len(columns) :] @ references
            coef[columns] += by_level[: len(columns)]
            return LinearPredictor(np.zeros(len(factor_of)), coef)

        own_columns = np.isin(np.arange(len(kept)), columns[chances[: len(columns)] > 0])
        return cls(linear(1.0 * (chances > 0)), linear(chances), own_columns, total * row_bytes)

    def has(self, rows: Rows) -> np.ndarray:
        """Whether each row is of such a level."""
        return self.membership.at(keeping(rows.x, self.membership.coef[1:] != 0)) > 0.5

    def kept_among(self, rows: Rows) -> Rows:
        """Choose which rows of thin levels to hold. Each gets the weight of those that it stands for."""
        chance = np.minimum(self.chance.at(rows.x), 1.0)
        is_drawn = unit_interval(row_hash(rows.position, 0, Stream.SAMPLE)) < chance
        indices = np.flatnonzero(is_drawn & (rows.prior_weights > 0))
        return replace(rows.take(indices), weight=rows.prior_weights[indices] / chance[indices])


def minimum_in_rounds(
    bulk: Evaluate, thin: Evaluate, own_columns: np.ndarray, start: StartingPoint, null_deviance: Callable[[], float]
) -> Optimum | StartingPoint:
    """Descend where the ``bulk`` of the rows costs a pass, and the ``thin`` levels' rows are at hand after the first.

    Each round expands the bulk's deviance once, and minimises that quadratic plus the thin rows' exact deviance.
    Where the bulk is too far from quadratic, this gives up and returns the best start that it found.
    """
    coef = start.coef
    own_columns = np.pad(own_columns, (0, len(coef) - len(own_columns)))  # For any ancillary coefficient.
    foreseen: Iterate | None = None
    for _ in range(_MAX_ROUNDS):
        of_bulk = bulk(coef)
        sums = of_bulk + thin(coef)
        surface = SummedSurface(functools.partial(_with_expanded, (coef, of_bulk), thin), start)
        if foreseen is None and not start.is_good(sums, null_deviance()):
            return replace(start, coef=start.null_coef)
        if foreseen is not None and surface.is_worse((coef, sums), foreseen):
            break
        start = replace(start, coef=coef, information=sums.expected)
        optimum = surface.minimum_from((coef, sums))
        if not (optimum.ending.converged or optimum.ending.separated):
            break
        if _bulk_move(optimum, (coef, of_bulk), own_columns, start) < TOLERANCE:
            return optimum
        coef = optimum.coef
        # The deviance must not rise, and the information must be about what was foreseen.
        foreseen = coef, replace(optimum.sums, deviance=sums.deviance)
    return start


def _with_expanded(bulk: Iterate, thin: Evaluate, coef: np.ndarray) -> Sums:
    expanded_at, sums = bulk
    return sums.moved(coef - expanded_at) + thin(coef)


def _bulk_move(optimum: Optimum, bulk: Iterate, own_columns: np.ndarray, start: StartingPoint) -> float:
    """The largest move of a slope that is not diverging, or of the bulk's predictor along any column."""
    expanded_at, sums = bulk
    step = optimum.coef - expanded_at
    information = sums.expected
    squares = np.diag(information)
    is_shared = start.kept & ~own_columns & (squares > 0)
    along_columns = (information @ step)[is_shared] / squares[is_shared] * start.column_scales[is_shared]
    of_slopes = (step * start.column_scales)[1:][(start.kept & ~own_columns & ~optimum.ending.diverging)[1:]]
    return float(np.abs(np.append(along_columns, of_slopes)).max(initial=0.0))
