"""The sums of one weighted least squares, with the local effects eliminated."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ....design.columns.identities import key_hashes
from ....design.columns.keys import Key
from ....engine.keyed.rows import KeyedRows
from ....estimation.plan import MAX_COUPLING_ENTRIES
from ....estimation.skew import ColumnTotals
from ....kernels.effects.coupling import Coupling, local_table, root_table
from ....kernels.hashing import Stream, largest_hash_below, row_hash
from ....kernels.keys.by_code import add_by_code, subtract_by_code
from ....kernels.likelihood.observations import Observations, Totals
from ....kernels.matrix.dense import DenseMatrix
from .panel import Counts, Estimate, Panel, Sieve

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

_ROUNDING = 1e-11


@dataclass
class Constants:
    """The sums that no estimate changes."""

    totals: Totals
    saturated: float  # Of a Poisson model: the sum of y (log y - offset).
    extents: np.ndarray  # Of a Poisson model: each slope's farthest value from the origin.
    least_count: float = np.inf  # Of a Poisson model: the least weighted response above zero.
    has_zeros: bool = False

    @classmethod
    def of(cls, panel: Panel) -> Constants:
        rows = panel.rows
        y = panel.values[:, -1].copy()
        no_terms = DenseMatrix(np.empty((len(y), 0)))
        totals = Totals.of(panel.family, Observations(no_terms, y, rows.weight, rows.offset, rows.frequency))
        if panel.family.is_linear:
            return cls(totals, 0.0, np.zeros(rows.x.width))
        log_y = np.log(np.where(y > 0, y, 1.0)) - (0.0 if rows.offset is None else rows.offset)
        counts = rows.prior_weights * y
        _, low, high = rows.x.summarize_columns()
        extents = np.maximum(np.maximum(-low, high), 0.0)
        return cls(totals, float(counts @ log_y), extents, counts.min(initial=np.inf, where=counts > 0), not y.all())

    def plus(self, other: Constants) -> Constants:
        extents = np.maximum(self.extents, other.extents)
        least_count = min(self.least_count, other.least_count)
        has_zeros = self.has_zeros or other.has_zeros
        return Constants(self.totals + other.totals, self.saturated + other.saturated, extents, least_count, has_zeros)


@dataclass(frozen=True)
class UnitSample:
    """The plan of a sample of whole local levels, for the audit. One with over ``max_rows`` is passed over."""

    key: Key
    share: float
    max_rows: int
    seed: int

    def of(self, panel: Panel) -> KeyedRows:
        hashes = row_hash(key_hashes(panel.index.values, self.key).view(np.int64), self.seed, Stream.SAMPLE)
        is_drawn = np.append(hashes <= largest_hash_below(self.share), False)
        rows = np.flatnonzero(is_drawn[panel.local])
        rows = rows[np.bincount(panel.local[rows])[panel.local[rows]] <= self.max_rows]
        of_heavy = np.flatnonzero(panel.local < 0)[:: round(1 / self.share)]
        return panel.rows.take(np.append(rows, of_heavy))


@dataclass
class Tabulation:
    """The columns are the slopes' and the response."""

    counts: Counts
    constants: Constants | None  # Only where there was no estimate yet.
    deviance: float
    # By shared level: its weight, what the local levels leave of that, and its weighted sums of the columns.
    weights: np.ndarray
    diagonal: np.ndarray
    sums: np.ndarray
    # None once it is too large for the driver.
    coupling: Coupling | None
    gram: np.ndarray
    # Before any mean was taken off: the weight, and each column's weighted sum and sum of squares.
    weight: float
    column_sums: np.ndarray
    column_squares: np.ndarray
    sample: list[KeyedRows]

    @classmethod
    def of(
        cls, sieve: Sieve, estimate: Estimate | None, couples: bool, rows: KeyedRows, units: UnitSample | None = None
    ) -> Tabulation:
        panel = Panel(rows, sieve)
        sample = [units.of(panel)] if units else []
        counts = panel.counts()
        constants = Constants.of(panel) if estimate is None else None
        weight, deviance = panel.linearize(estimate)
        values = panel.values
        column_sums = weight @ values
        local_weights = panel.local_totals(weight)
        means = panel.demean(values, weight, local_weights)
        sums = np.zeros((panel.size, values.shape[1]))
        for codes in panel.shared:
            add_by_code(sums, codes, values, weight)
        of_means = local_weights @ means**2

        diagonal = weights = panel.shared_totals(weight)
        root = None
        if len(local_weights) and len(panel.shared):
            root = root_table(panel.local, panel.shared, weight, local_weights, panel.size)
            diagonal = weights - np.bincount(root.indices, root.data**2, panel.size)
        coupling = Coupling.of(panel.shared, weight, panel.size, root) if couples else None
        if panel.rows.indicators:
            of_dense = (sums, column_sums, of_means)
            gram, sums, column_sums, of_means = _with_indicators(panel, weight, local_weights, root, *of_dense)
        else:
            if rows.weight is not None or not panel.family.is_linear:
                values *= np.sqrt(weight)[:, None]
            gram = values.T @ values
        column_squares = np.diag(gram) + of_means
        found = (weights, diagonal, sums, coupling, gram, float(weight.sum()), column_sums, column_squares)
        return cls(counts, constants, deviance, *found, sample)

    @staticmethod
    def nbytes(levels: int, width: int) -> int:
        """A tabulation's rough size, with a guess at the coupling."""
        return 8 * (levels * (width + 64) + (width + 1) ** 2)

    def merge(self, other: Tabulation) -> None:
        self.counts.merge(other.counts)
        self.sample += other.sample
        self.constants = self.constants and other.constants and self.constants.plus(other.constants)
        for name in ("deviance", "weights", "diagonal", "sums", "gram", "weight", "column_sums", "column_squares"):
            setattr(self, name, getattr(self, name) + getattr(other, name))
        if self.coupling and other.coupling:
            self.coupling.merge(other.coupling)
        if not (self.coupling and other.coupling) or self.coupling.entries > MAX_COUPLING_ENTRIES:
            self.coupling = None

    @property
    def total_squares(self) -> np.ndarray:
        """Each column's sum of squares about its mean."""
        return np.maximum(self.column_squares - self.column_sums**2 / self.weight, 0.0)

    def column_totals(self, origin: np.ndarray) -> ColumnTotals:
        """The slopes' totals, given the origin that the rows were read about."""
        return ColumnTotals.about_zero(self.weight, self.column_sums[:-1], self.column_squares[:-1], origin[:-1])

    def renumbered(self, codes: np.ndarray, size: int) -> Tabulation:
        """Level j becomes ``codes[j]``. One that has no rows may have -1."""
        known = np.flatnonzero(codes >= 0)

        def moved(by_level: np.ndarray) -> np.ndarray:
            result = np.zeros((size, *by_level.shape[1:]))
            result[codes[known]] = by_level[known]
            return result

        return replace(
            self,
            counts=replace(self.counts, by_level=moved(self.counts.by_level.T).T),
            weights=moved(self.weights),
            diagonal=moved(self.diagonal),
            sums=moved(self.sums),
            coupling=self.coupling and self.coupling.renumbered(codes, size),
        )

    def shifted(self, shift: np.ndarray) -> Tabulation:
        """The tabulation as if the shift had been added to every row. No level may be local."""
        across = np.outer(self.column_sums + self.weight * shift / 2, shift)
        gram = self.gram + across + across.T
        constants = self.constants and replace(self.constants, extents=self.constants.extents + np.abs(shift[:-1]))
        return replace(
            self,
            constants=constants,
            sums=self.sums + np.outer(self.weights, shift),
            gram=gram,
            column_sums=self.column_sums + self.weight * shift,
            column_squares=np.diag(gram).copy(),
        )


def _with_indicators(
    panel: Panel, weight: np.ndarray, local_weights: np.ndarray, root: csr_matrix | None, *of_dense: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The Gram matrix, and the sums by level, the sums and the local means' squares, widened to all columns.

    Taking the local means off indicators would fill them in, so their share is taken off the products instead.
    """
    rows = panel.rows
    assert rows.indicators
    width = rows.indicators.shape[1] + 1
    products = rows.x.gram(weight, np.zeros(width), panel.values[:, -1].copy())
    gram = products[1:, 1:]
    sums, column_sums, of_means = np.zeros((panel.size, width)), products[0, 1:].copy(), np.zeros(width)
    columns = rows.indicators.codes.astype(np.int32) - 1
    for codes in panel.shared:
        table = local_table(codes, columns, weight, sums.shape).tocoo()
        sums[table.row, table.col] += table.data
    if len(local_weights):
        own_root = root_table(panel.local, columns, weight, local_weights, width)
        of_local = (own_root.T @ own_root).toarray()
        of_means = np.diag(of_local).copy()
        gram -= of_local
        if root is not None:
            sums -= (root.T @ own_root).toarray()
        # A term that is constant within the local levels is left with rounding, which could pass for a spread.
        is_constant = (of_means > 0) & (np.diag(gram) < _ROUNDING * of_means)
        gram[is_constant] = gram[:, is_constant] = sums[:, is_constant] = 0.0
    for whole, own in zip((sums, column_sums, of_means), of_dense):
        whole[..., np.append(rows.dense_at, -1)] = own
    return gram, sums, column_sums, of_means


def counts_of(sieve: Sieve, rows: KeyedRows) -> Counts:
    return Panel(rows, sieve).counts()


def levels_product(sieve: Sieve, estimate: Estimate | None, columns: np.ndarray, rows: KeyedRows) -> list[np.ndarray]:
    """The shared levels' matrix times some columns, taken from the rows where the driver cannot hold the matrix."""
    panel = Panel(rows, sieve)
    weight, _ = panel.linearize(estimate)
    by_row = np.zeros((len(weight), columns.shape[1]))
    for codes in panel.shared:
        subtract_by_code(by_row, codes, -columns)
    panel.demean(by_row, weight, panel.local_totals(weight))
    product = np.zeros(columns.shape)
    for codes in panel.shared:
        add_by_code(product, codes, by_row, weight)
    return [product]
