"""The statistics that were asked for, bound to the table, and what estimating them gives."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...design.columns.keys import key_columns, unused_name
from ...design.syntax.formula import parse_numeric
from ...doubts import Doubt
from ...engine.checked_table import CheckedTable
from ...estimation.clusters import cluster_columns
from ...kernels.resampling.jackknife import Statistic
from ...results.fits.jackknife import GroupEstimates
from ...results.history import History
from ...sources.routes import Data, as_source


class Request:
    def __init__(
        self,
        data: Data,
        statistics: list[Statistic],
        by: str | Sequence[str] | None,
        missing: str,
        cluster: str | Sequence[str] | None = None,
    ) -> None:
        source = as_source(data)
        texts = {text: text for statistic in statistics if statistic.quantile is None for text in statistic.inputs}
        self.statistics = list(statistics)
        for i, statistic in enumerate(statistics):
            if statistic.quantile is not None:  # Its input becomes an indicator, so it has one of its own.
                own = unused_name(str(i), [*texts, ""])
                texts[own] = statistic.inputs[0]
                self.statistics[i] = replace(statistic, inputs=(own,))
        # That of each statistic's first value.
        self.places = np.cumsum([0, *(len(statistic.names) for statistic in statistics)]).tolist()
        self.by = () if by is None else key_columns(source.schema, by, "by")
        self.names = [name for statistic in statistics for name in statistic.names]
        self.inputs = list(texts)
        self.variables = [parse_numeric(text, source.schema, "A statistic's input") for text in texts.values()]
        self.table = CheckedTable(
            source, self.variables, self.by, missing, keys=cluster_columns(source.schema, cluster)
        )


class Found(NamedTuple):
    groups: list[GroupEstimates]
    is_binary: np.ndarray  # For each input, whether it was 0 or 1 in every row that was seen.
    doubts: Sequence[Doubt] = ()
    devices: Collection[str] = ("cpu",)
    gpu_addresses: Collection[str] = ()
    between_groups: np.ndarray | None = None
    history: History = "it drew subsamples. With subsamples='all' it can be updated"


def are_binary(values: np.ndarray) -> np.ndarray:
    """Flag each entry of the first axis whose values are all 0 or 1."""
    return ((values == 0) | (values == 1)).all(axis=tuple(range(1, values.ndim)))
