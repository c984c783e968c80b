"""Quantiles among a jackknife's statistics. Each goes through as the mean of an indicator."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from ...design.columns.keys import Key
from ...design.columns.tally import Tally
from ...design.encoding.encoder import finite_values
from ...design.encoding.inputs import Inputs
from ...design.syntax.variables import Variable
from ...engine.grouping import GroupLevels, groups_in
from ...engine.keyed.items import TableItems
from ...engine.progress import purpose
from ...engine.scan import long_batch_rows
from ...engine.source import Batch, Read
from ...errors import INPUT_CHANGED, SubdataError
from ...estimation.quantiles import HISTOGRAM_BYTES, Cell, Histograms, Quantile, Values, make_exact
from ...kernels.keys.by_code import groups
from .request import Found, Request

_ASSUMED_GROUPS = 200


@dataclass(frozen=True)
class Thresholds:
    """For each group, the values that the inputs at some ``places`` are compared with."""

    places: list[int]
    by_group: dict[GroupLevels, list[float]]

    def apply(self, values: np.ndarray, levels: Sequence[GroupLevels], codes: np.ndarray) -> None:
        """Turn those lines into indicators. ``codes`` are the rows' places in ``levels``."""
        if not self.places:
            return
        if not self.by_group.keys() >= set(levels):
            raise SubdataError(INPUT_CHANGED)
        values[self.places] = values[self.places] <= np.array([self.by_group[each] for each in levels])[codes].T


def _cells(
    inputs: Inputs, by: Key, wanted: dict[int, tuple[Variable, float]], batches: Iterator[Batch], tally: Tally
) -> Iterator[Values]:
    for batch in batches:
        complete = inputs.read(batch.data, tally)
        if complete.count:
            levels, codes = groups_in(batch.data, by, complete.mask)
            lines = {i: finite_values(variable, complete.numbers) for i, (variable, _) in wanted.items()}
            yield [
                (Cell(i, wanted[i][1], levels[code]), line if rows is None else line[rows])
                for code, rows in groups(codes)
                for i, line in lines.items()
            ]


class Quantiles:
    """The request's quantiles in each group. Finding them takes a pass or a few, if there are any."""

    def __init__(self, request: Request) -> None:
        table = request.table
        inputs = table.inputs
        # Each by its place among the values, and with its input's place.
        self._inputs = {
            request.places[i]: request.inputs.index(statistic.inputs[0])
            for i, statistic in enumerate(request.statistics)
            if statistic.quantile is not None
        }
        shares = [statistic.quantile for statistic in request.statistics if statistic.quantile is not None]
        self._found: dict[GroupLevels, dict[int, Quantile]] = {}
        if not shares:
            return
        table.expect_reads(scans=3)
        wanted = {i: (request.variables[place], share) for (i, place), share in zip(self._inputs.items(), shares)}
        read = Read(inputs.names, long_batch_rows(inputs.width), as_codes=inputs.coded)
        items = TableItems(table, read, functools.partial(_cells, inputs, request.by, wanted))
        with purpose("make a histogram for each quantile"):
            histograms = items.fold(
                Histograms.of, HISTOGRAM_BYTES * len(shares) * (_ASSUMED_GROUPS if request.by else 1)
            )
        assert histograms is not None, "a pass refuses a table without rows"
        make_exact(histograms, items)
        for cell, histogram in histograms.items():
            self._found.setdefault(cast(GroupLevels, cell.group), {})[cell.statistic] = Quantile(histogram, cell.share)

    @property
    def thresholds(self) -> Thresholds:
        by_group = {group: [own[i].threshold for i in self._inputs] for group, own in self._found.items()}
        return Thresholds(list(self._inputs.values()), by_group)

    @np.errstate(all="ignore")
    def convert(self, found: Found, levels: list[GroupLevels]) -> None:
        """Put each quantile, with its intervals, in place of its indicator's mean."""
        if not self._inputs:
            return
        all_slopes = []
        for estimates, group in zip(found.groups, levels):
            assert estimates.shape is not None
            slopes = np.ones(len(estimates.estimate))
            for i, quantile in self._found[group].items():
                reaches = quantile.reaches(estimates.cov[i, i], estimates.shape.df[i])
                # More rows below the threshold mean a lower quantile.
                slopes[i] = -reaches.std_error / np.sqrt(estimates.cov[i, i])
                estimates.estimate[i] = estimates.plain[i] = estimates.values[i] = quantile.value()
                estimates.reaches.append((i, reaches))
            estimates.cov = estimates.cov * np.outer(slopes, slopes)
            all_slopes.append(slopes)
        if found.between_groups is not None:
            found.between_groups[2] *= np.concatenate(all_slopes)[found.between_groups[:2].astype(int)].prod(axis=0)
