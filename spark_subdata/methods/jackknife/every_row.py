"""``subsamples="all"``: one pass that sums each group's moments."""

from __future__ import annotations

import functools
import zlib
from collections.abc import Iterator, Sequence

import numpy as np

from ...design.columns.categories import LabelledLevel
from ...design.columns.keys import Key
from ...design.columns.tally import Tally
from ...design.columns.units import saved_units
from ...design.encoding.encoder import finite_values
from ...design.encoding.inputs import Inputs
from ...design.syntax.variables import Variable
from ...doubts import Doubt
from ...engine.grouping import GroupLevels, groups_in, label_of
from ...engine.levels import MAX_LEVELS
from ...engine.progress import purpose
from ...engine.scan import batch_rows, fold_partitions
from ...engine.source import Batch, Read
from ...errors import SubdataError
from ...estimation.ledger import CLUSTERED
from ...estimation.plan import record_plan
from ...kernels.resampling.delta import DeltaMethod, Linearized
from ...kernels.resampling.monomials import Basis, MonomialSums
from ...results.error_shape import ErrorShape
from ...results.fits.jackknife import GroupEstimates
from ...results.history import Fingerprint, History, MomentHistory
from .clustered import cluster_errors
from .quantiles import Quantiles, Thresholds
from .request import Found, Request, are_binary

_MAX_SUMS_BYTES = 512 << 20
_MAX_KEPT_BYTES = 32 << 20
_ASSUMED_GROUPS = 200
# Each group of a batch takes a few calls, so the batches are long.
_GROUPED_BATCH_FACTOR = 4


class _GroupSums:
    """Each group's sums, and which variables have been 0 or 1 throughout."""

    def __init__(self, basis: Basis, variables: int) -> None:
        self._basis = basis
        self.tally = Tally()
        self.by_group: dict[GroupLevels, MonomialSums] = {}
        self.is_binary = np.ones(variables, bool)

    @np.errstate(all="ignore")
    def add(self, values: np.ndarray, levels: Sequence[GroupLevels], codes: np.ndarray) -> None:
        """``values`` has a row for each variable, and ``codes`` are places in ``levels``."""
        self.is_binary[self.is_binary] = are_binary(values[self.is_binary])
        order = np.argsort(codes, kind="stable") if len(levels) > 1 else slice(None)
        values = values[:, order]
        counts = np.bincount(codes, minlength=len(levels))
        ends = np.cumsum(counts)
        spans = list(map(slice, ends - counts, ends))
        for level, span in zip(levels, spans):
            if level not in self.by_group:
                self._start(level, _exact_if_constant(values[:, span]))
        sums = [self.by_group[level] for level in levels]
        monomials = self._basis.evaluate(values - np.repeat([each.centre for each in sums], counts, axis=0).T)
        for each, span in zip(sums, spans):
            each.products += monomials[:, span] @ monomials[:, span].T

    def _start(self, level: GroupLevels, centre: np.ndarray) -> None:
        size = len(self._basis)
        most = min(MAX_LEVELS, _MAX_SUMS_BYTES // (8 * size**2))
        if len(self.by_group) >= most:
            raise SubdataError(f"by= has more than {most:,} groups, the limit for these statistics. Merge some.")
        self.by_group[level] = MonomialSums(centre, np.zeros((size, size)))

    def merge(self, other: _GroupSums) -> None:
        self.tally.merge(other.tally)
        self.is_binary &= other.is_binary
        for level, sums in other.by_group.items():
            if level in self.by_group:
                sums = self.by_group[level].plus(self._basis, sums)
            else:
                self._start(level, sums.centre)
            self.by_group[level] = sums


def _exact_if_constant(values: np.ndarray) -> np.ndarray:
    """Each row's mean."""
    return values[:, 0] + (values - values[:, :1]).mean(axis=1)


def _sum_partition(
    inputs: Inputs,
    variables: Sequence[Variable],
    by: Key,
    basis: Basis,
    thresholds: Thresholds,
    batches: Iterator[Batch],
) -> _GroupSums:
    sums = _GroupSums(basis, len(variables))
    for batch in batches:
        complete = inputs.read(batch.data, sums.tally)
        values = np.array([finite_values(variable, complete.numbers) for variable in variables])
        if not values.shape[1]:
            continue
        levels, codes = groups_in(batch.data, by, complete.mask)
        thresholds.apply(values, levels, codes)
        sums.add(values, levels, codes)
    return sums


@purpose("sum the moments of every row")
def estimate_from_every_row(request: Request, earlier: MomentHistory | None = None, batch: str | None = None) -> Found:
    """Estimate from all rows, and any ``earlier`` ones, by one pass. Clusters take another."""
    record_plan("The estimates come from the moments of every row, by the delta method.")
    table = request.table
    quantiles = Quantiles(request)
    if table.inputs.keys:
        table.expect_reads(scans=2)
    delta = DeltaMethod(request.inputs, request.statistics)
    groups = _ASSUMED_GROUPS if request.by else 1
    rows = batch_rows(len(delta.basis)) * (_GROUPED_BATCH_FACTOR if request.by else 1)
    summarize = functools.partial(
        _sum_partition, table.inputs, request.variables, request.by, delta.basis, quantiles.thresholds
    )
    sums = fold_partitions(
        table.source,
        Read(table.inputs.names, rows, as_codes=table.inputs.coded),
        summarize,
        8 * groups * len(delta.basis) ** 2,
    )
    table.record(sums.tally)
    batches = [*(earlier.batches if earlier else []), _fingerprint(sums, delta.basis, batch)]
    batches[-1].refuse_repeat(batches[:-1])
    if earlier:
        sums = _with_earlier(sums, earlier, delta.basis)
    levels = sorted(sums.by_group)
    linearized = [delta.linearize(sums.by_group[level]) for level in levels]
    found = [_estimates(each, level, sums.by_group[level]) for each, level in zip(linearized, levels)]
    doubts: list[Doubt] = []
    between_groups = None
    if table.inputs.keys:
        influences = [each.influence for each in linearized]
        doubts, between_groups = cluster_errors(request, delta.basis, levels, influences, quantiles.thresholds, found)
    result = Found(
        found, sums.is_binary, doubts, between_groups=between_groups, history=_history(request, sums, batches)
    )
    quantiles.convert(result, levels)
    return result


def _fingerprint(sums: _GroupSums, basis: Basis, name: str | None) -> Fingerprint:
    """The sum of each monomial's square about zero, where each group has an arbitrary weight."""
    terms = []
    for level, group in sums.by_group.items():
        values = [each.value if isinstance(each.value, str) else float(each.value) for each in level]
        weight = 1 + zlib.crc32(repr(values).encode()) / 2**32
        products = np.nan_to_num(group.about(basis, np.zeros(len(group.centre))).products)
        squares = np.diag(products)
        terms.append(weight * np.array([[products[0], squares], [np.sqrt(np.abs(squares[0] * squares)), squares]]))
    found, sizes = np.sum(terms, axis=0).reshape(2, -1)
    return Fingerprint(sums.tally.rows, found, sizes, name)


def _with_earlier(sums: _GroupSums, earlier: MomentHistory, basis: Basis) -> _GroupSums:
    joined = _GroupSums(basis, len(sums.is_binary))
    joined.is_binary = earlier.binary_inputs.astype(bool)
    levels = [tuple(LabelledLevel(*each) for each in level) for level in earlier.levels]
    joined.by_group = dict(zip(levels, map(MonomialSums, earlier.centres, earlier.products)))
    # A whole number may come as a float, with another label.
    known = {tuple(each.value for each in level): level for level in levels}
    sums.by_group = {known.get(tuple(each.value for each in level), level): own for level, own in sums.by_group.items()}
    joined.merge(sums)
    return joined


def _history(request: Request, sums: _GroupSums, batches: list[Fingerprint]) -> History:
    table, groups = request.table, list(sums.by_group.values())
    if table.inputs.keys:
        return CLUSTERED
    if any(statistic.quantile is not None for statistic in request.statistics):
        return "a quantile is no function of sums"
    if len(groups) * groups[0].products.nbytes > _MAX_KEPT_BYTES:
        return f"its groups' sums would add over {_MAX_KEPT_BYTES >> 20} MB to its file"
    return MomentHistory(
        calls=[statistic.call for statistic in request.statistics],
        missing=table.inputs.missing,
        input_units=saved_units(table.source.schema, table.inputs.names, None),
        levels=list(sums.by_group),
        centres=np.array([group.centre for group in groups]),
        products=np.array([group.products for group in groups]),
        binary_inputs=sums.is_binary.astype(int),
        batches=batches,
        statistics=request.statistics,
    )


def _estimates(found: Linearized, level: GroupLevels, sums: MonomialSums) -> GroupEstimates:
    estimate = found.plain - found.bias
    unknown = np.where(np.isnan(estimate), np.nan, 1.0)
    return GroupEstimates(
        label=label_of(level),
        rows=sums.rows,
        size=sums.rows,
        estimate=estimate,
        plain=found.plain * unknown,
        cov=found.cov * np.outer(unknown, unknown),
        values=estimate[:, None],
        shape=ErrorShape.of(found.powers, seen=sums.rows, worth=sums.rows),
    )
