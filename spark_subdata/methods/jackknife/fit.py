"""Subsampling with the jackknife (Wu, Zhu and Wang, section 2.3)."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...design.encoder import INPUT_CHANGED, Tally
from ...design.formula import parse_numeric
from ...engine.dataset import batch_rows, dropped_doubts, find_inputs, require_rows
from ...engine.gpu import Device, GpuPlan, open_device, plan_gpu
from ...engine.levels import survey
from ...engine.merging import merged
from ...engine.progress import one_pass, reported
from ...engine.runners.local import Record
from ...engine.sampling import TALLY, Lottery, arrivals_for, earliest
from ...engine.source import Read, Source
from ...errors import SubdataError, announce, check_choice, check_integer, check_number, listing
from ...kernels.jackknife import Statistic, jackknife_batch
from ...results.fits.jackknife import GroupEstimates, JackknifeResult
from ...sources.routes import as_source

_DEFAULT_SIZE = 2_000
_DEFAULT_SUBSAMPLES = 100
_PILOT_SUBSAMPLES = 25
# With this many draws per row of the table, the standard error is within 2.5% of that of all rows.
_AMPLE_DRAWS = 20
_BATCH_BYTES = 128 << 20
_MAX_SUBSAMPLE_BYTES = 1 << 30
_MAX_DRAWS = 2_000_000_000
_MAX_VALUES = 20_000_000
_CACHED_VALUES = 32_768
_READ_ROWS = 65_536
# The first scan draws enough for this share of rows to be usable. With fewer, a second scan follows.
_EXPECTED_USABLE = 0.8


@dataclass(frozen=True)
class _Sizes:
    """One group's N, n and K."""

    rows: int
    size: int
    subsamples: int


@dataclass
class _BatchResult:
    plain: np.ndarray
    debiased: np.ndarray
    products: np.ndarray
    device: str
    address: str | None


def run_batch(device: Device, samples: np.ndarray, inputs: list[str], statistics: list[Statistic]) -> _BatchResult:
    """One transfer to the device and one back. On a CPU, slices that fit the cache are faster."""
    step = max(1, _CACHED_VALUES // samples.shape[2]) if device.name == "cpu" else samples.shape[1]
    resident, count = device.upload(samples), samples.shape[1]
    found = [
        [
            device.download(a)
            for a in jackknife_batch(device.xp, resident[:, i : min(i + step, count), :], inputs, statistics)
        ]
        for i in range(0, count, step)
    ]
    plain, debiased, products = zip(*found)
    return _BatchResult(np.hstack(plain), np.hstack(debiased), np.sum(products, axis=0), device.name, device.address)


def _jackknife_task(
    gpu: GpuPlan, inputs: list[str], statistics: list[Statistic], shapes: list[tuple[int, int]], key: int, pieces: Any
) -> Iterator[Record]:
    if (drawn := earliest(pieces, math.prod(shapes[key]))) is not None:
        with open_device(gpu) as device:
            yield key, run_batch(device, drawn.reshape(len(inputs), *shapes[key]), inputs, statistics)


def combine(sizes: _Sizes, batches: list[_BatchResult], label: str | None = None) -> GroupEstimates:
    """The mean of the debiased values, with variance (1/K + n/N) times the mean sum of squared differences."""
    plain, debiased = np.hstack([b.plain for b in batches]), np.hstack([b.debiased for b in batches])
    defined = np.isfinite(debiased).sum(axis=1) * float(sizes.rows > 1)
    defined[defined == 0] = np.nan
    factor = np.sqrt((1 / defined + sizes.size / sizes.rows) / defined)
    cov = np.sum([batch.products for batch in batches], axis=0) * np.outer(factor, factor)
    means = np.nansum(debiased, axis=1) / defined, np.nansum(plain, axis=1) / defined
    return GroupEstimates(label, sizes.rows, sizes.size, *means, cov, debiased)


class _Subsampler:
    """Counts the rows, then draws and jackknifes as often as asked."""

    def __init__(self, source: Source, statistics: list[Statistic], by: str | None, missing: str, gpu: GpuPlan) -> None:
        self._source, self._statistics, self._by, self._gpu = source, statistics, by, gpu
        self._texts = list(dict.fromkeys(text for statistic in statistics for text in statistic.inputs))
        self._variables = tuple(parse_numeric(text, source.schema, "A statistic's input") for text in self._texts)
        self._inputs = find_inputs(source, self._variables, by, missing)
        self.values = sum(len(statistic.names) for statistic in statistics)
        self._row_bytes = 8 * (3 * len(self._texts) + 2 * self.values + max(s.arrays_needed for s in statistics))
        self.passes, self.tally, self._usable, self.is_exact = 0, Tally(), _EXPECTED_USABLE, by is not None
        self.devices: set[str] = set()
        self.addresses: set[str] = set()
        self.levels: tuple[Any, ...] = ()
        self.labels: tuple[str | None, ...] = (None,)
        if by is None:
            self.counts = [source.count()]
            require_rows(Tally(rows=self.counts[0]))
        else:
            found = survey(source, self._inputs, batch_rows(self._inputs.width))
            require_rows(found.tally)
            self.passes, self.tally, self._usable = 1, found.tally, 1.0
            self.levels, self.labels = zip(*found.levels(by))
            self.counts = [found.counts[by][level] for level in found.levels(by)]

    def estimate(self, sizes: list[_Sizes], seed: tuple[int, ...]) -> list[GroupEstimates]:
        self._check(sizes)
        shapes, first_key = [], [0]
        for each in sizes:
            batches = math.ceil(each.subsamples / max(1, _BATCH_BYTES // (each.size * self._row_bytes)))
            shapes += [(len(part), each.size) for part in np.array_split(np.empty(each.subsamples), batches)]
            first_key.append(len(shapes))
        for _ in range(8):
            if len(found := self._scan(shapes, first_key, seed)) == len(shapes):
                break
            self._usable = max(0.9 * min(self.tally.rows / sum(self.counts), self._usable), self._usable / 100)
        else:
            raise SubdataError("Too few rows are usable to draw from. Filter out the missing values first.")
        self.devices |= {batch.device for batch in found}
        self.addresses |= {batch.address for batch in found if batch.address is not None}
        if self._by is None:
            sizes = [dataclasses.replace(sizes[0], rows=self.tally.rows)]
        return [combine(s, found[a:b], label) for s, a, b, label in zip(sizes, first_key, first_key[1:], self.labels)]

    def _scan(self, shapes: list[tuple[int, int]], first_key: list[int], seed: tuple[int, ...]) -> list[_BatchResult]:
        needed = [
            (end - first) * arrivals_for(math.prod(shapes[first])) for first, end in itertools.pairwise(first_key)
        ]
        rates = np.array(needed) / (np.array(self.counts) * self._usable)
        lottery = Lottery(self._inputs, self._variables, rates, np.array(first_key), seed, self._by, self.levels)
        # A batch's arrivals are held at once, and a small table may be drawn many times over.
        rows = max(1, int(min(_READ_ROWS, 8 * batch_rows(self._inputs.width), 4e6 / rates.min())))
        task = functools.partial(_jackknife_task, self._gpu.for_tasks(), self._texts, self._statistics, shapes)
        tasks = min(
            len(shapes), max(self._source.runner.cores or 8, math.ceil(sum(needed) * self._row_bytes / _BATCH_BYTES))
        )
        with one_pass(self._source.runner.spark):
            stage = self._source.read(Read(self._inputs.names, rows, wanted=lottery.is_wanted), lottery.draw)
            records = stage.regroup(task, tasks, self._gpu.profile).collect()
        self._record(merged(value for key, value in records if key == TALLY) or Tally())
        return [value for key, value in records if key != TALLY]

    def _record(self, tally: Tally) -> None:
        self.passes += 1
        read, total = tally.rows + tally.dropped, self._source_rows
        if (self.is_exact and read == total and tally != self.tally) or read > total:
            raise SubdataError(INPUT_CHANGED)
        if read < total and (self._by is not None or not self._source.skips_batches):
            raise SubdataError(INPUT_CHANGED)
        self.is_exact = read == total
        if self.is_exact:
            require_rows(tally)
        elif read:  # Row groups without a draw were not read, so their missing values are estimated.
            tally.dropped = round(tally.dropped * total / read)
            tally.rows = total - tally.dropped
        self.tally = tally

    @property
    def _source_rows(self) -> int:
        return self.counts[0] if self._by is None else self.tally.rows + self.tally.dropped

    def _check(self, sizes: list[_Sizes]) -> None:
        if max(each.size for each in sizes) * self._row_bytes > _MAX_SUBSAMPLE_BYTES:
            limit = _MAX_SUBSAMPLE_BYTES // self._row_bytes
            raise SubdataError(f"size is above the limit of {limit:,} for these statistics. Raise subsamples instead.")
        draws, subsamples = sum(s.size * s.subsamples for s in sizes), sum(s.subsamples for s in sizes)
        if draws > _MAX_DRAWS or subsamples * self.values > _MAX_VALUES:
            raise SubdataError(
                f"{subsamples:,} subsamples with {draws:,} rows in all are above the limits of {_MAX_DRAWS:,} rows and "
                f"{_MAX_VALUES // self.values:,} subsamples. Ask for fewer, or for less precision."
            )


def _ample(rows: int, size: int) -> int:
    return math.ceil(_AMPLE_DRAWS * rows / size)


def _subsamples_for(precision: float, pilot: GroupEstimates) -> int:
    """The K that gives this standard error or, if the table is too small for it, that comes close to its best."""
    floor, defined = pilot.size / pilot.rows, np.maximum(np.isfinite(pilot.values).sum(axis=1), 1)
    # The margin allows for the pilot's own error.
    spread = 1.15 * np.nan_to_num(np.diag(pilot.cov) / (1 / defined + floor)).max()
    room = precision**2 / spread - floor if spread > 0 else 1.0
    return max(_PILOT_SUBSAMPLES, math.ceil(1 / max(room, floor / _AMPLE_DRAWS)))


@reported
def jackknife(
    data: Any,
    statistics: Statistic | Sequence[Statistic],
    *,
    size: int | None = None,
    subsamples: int | None = None,
    precision: float | None = None,
    by: str | None = None,
    device: str = "auto",
    seed: int = 0,
    missing: str = "drop",
) -> JackknifeResult:
    """Estimate smooth functions of means, with standard errors, from subsamples.

    The standard errors are for the population that the table was drawn from: they include both the
    subsampling and the table's own sampling error.

    Args:
        statistics: From ``sd.stats``. All use the same rows, those complete in every input.
        size: Rows per subsample, drawn uniformly with replacement. By default 2,000, or all if fewer.
        subsamples: How many. By default 100, or fewer where the table is too small to gain from them.
        precision: Instead of ``subsamples``: the largest standard error wanted. A pilot scan sets K.
        by: A column; each of its values gets its own subsamples and estimates.
        device: "cpu", "gpu", or "auto" for a GPU where the tasks have one. The rows drawn are the same.
    """
    chosen = [statistics] if isinstance(statistics, Statistic) else list(statistics)
    if not chosen or not all(isinstance(each, Statistic) for each in chosen):
        raise SubdataError("Give a list of statistics from sd.stats, such as [sd.stats.mean('x')].")
    check_choice("device", device, ("auto", "cpu", "gpu"))
    check_choice("missing", missing, ("drop", "raise"))
    if precision is not None and subsamples is not None:
        raise SubdataError("precision= chooses the number of subsamples. Pass only one of the two.")
    precision = None if precision is None else check_number("precision", precision, 0)
    size = None if size is None else check_integer("size", size, 2)
    subsamples = None if subsamples is None else check_integer("subsamples", subsamples, 1)
    source, seed, doubts = as_source(data), check_integer("seed", seed, 0), []
    sampler = _Subsampler(source, chosen, by, missing, plan_gpu(source.runner, device))

    ns = [size or max(2, min(_DEFAULT_SIZE, rows)) for rows in sampler.counts]
    ks = [subsamples or min(_DEFAULT_SUBSAMPLES, _ample(rows, n)) for rows, n in zip(sampler.counts, ns)]
    if precision is not None:
        pilots = sampler.estimate(
            [_Sizes(rows, n, _PILOT_SUBSAMPLES) for rows, n in zip(sampler.counts, ns)], (seed, 1)
        )
        ks = [_subsamples_for(precision, pilot) for pilot in pilots]
    found = sampler.estimate([_Sizes(*each) for each in zip(sampler.counts, ns, ks)], (seed, 0))

    names = [name for statistic in chosen for name in statistic.names]
    worst = math.sqrt(max(np.nan_to_num(np.diag(group.cov)).max() for group in found))
    if precision is not None and worst > precision:
        doubts.append(
            f"The largest standard error is {worst:.3g}, above precision={precision:g}: "
            "the table is too small for it, or the tails are too heavy."
        )
    if not sampler.is_exact and sampler.tally.dropped:
        doubts.append("The number of dropped rows is an estimate: row groups without a draw were not read.")
    doubts = dropped_doubts(sampler.tally) + doubts + _doubts(names, found)
    announce(doubts)
    return JackknifeResult(
        title="Subsampling with the jackknife",
        n_rows=sampler.tally.rows,
        n_dropped=sampler.tally.dropped,
        passes=sampler.passes,
        warnings=doubts,
        names=names,
        by=by,
        groups=found,
        device="+".join(sorted(sampler.devices)),
        gpu_addresses=sorted(sampler.addresses),
    )


def _doubts(names: list[str], groups: list[GroupEstimates]) -> list[str]:
    doubts, total = [], sum(group.values.shape[1] for group in groups)
    for name, count in zip(names, np.sum([np.isnan(group.values).sum(axis=1) for group in groups], axis=0)):
        if count:
            doubts.append(
                f"{name} is undefined in {count:,} of {total:,} subsamples, as after a division by zero. "
                "They are left out, which may bias the estimate. Raise size."
            )
    if small := [group.label or "the table" for group in groups if group.rows < 30]:
        doubts.append(f"There are fewer than 30 rows in {listing(small)}, too few for these intervals.")
    # What the jackknife leaves of the bias is about its correction over n.
    with np.errstate(all="ignore"):
        left = np.array([np.abs(g.estimate - g.plain) / g.size / np.sqrt(np.diag(g.cov)) for g in groups])
    if biased := [name for name, shares in zip(names, left.T) if (shares[np.isfinite(shares)] > 0.25).any()]:
        doubts.append(f"The subsamples are too small to remove the bias of {listing(biased)}. Raise size.")
    return doubts
