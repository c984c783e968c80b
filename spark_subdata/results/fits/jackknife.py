"""Estimates from subsampling with the jackknife."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import linalg

from ...design.columns.keys import unused_name
from ...doubts import Doubt, MissingResultWarning, announce
from ...errors import as_list, check_number
from ..display import plots
from ..error_shape import ErrorShape
from ..inference import DEFAULT_LEVEL, INTERVAL_COLUMNS, inference_table
from ..reaches import Reaches
from ..result import Result

_MAX_PANELS = 9


@dataclass
class GroupEstimates:
    """One group's statistics, from subsamples of ``size`` among its ``rows``."""

    label: str | tuple[str, ...] | None
    rows: int
    size: int
    estimate: np.ndarray
    plain: np.ndarray
    cov: np.ndarray
    values: np.ndarray  # Each statistic's debiased value in each subsample; NaN where undefined.
    # What the intervals allow for. The paper's estimator has none, and takes its error to be normal.
    shape: ErrorShape | None = None
    # With cluster=, how many there are. Of two columns, the one with fewer counts.
    clusters: int | None = None
    reaches: list[tuple[int, Reaches]] = field(default_factory=list)  # Each quantile's, with its place.


@dataclass(kw_only=True, repr=False, eq=False)
class JackknifeResult(Result):
    """What ``sd.jackknife`` returns.

    Attributes:
        device: Where the subsamples were jackknifed: ``"cpu"`` or ``"gpu"``.
    """

    _UPDATED_BY = "jackknife"

    names: list[str]
    by: str | list[str] | None
    groups: list[GroupEstimates]
    device: str  # "cpu", "gpu", or "cpu+gpu" where tasks differed.
    gpu_addresses: list[str]  # Those that Spark assigned to the tasks.
    cluster_columns: list[str] = field(default_factory=list)
    # With cluster=: a line of rows, one of columns and one of values, for the entries of ``cov`` above the groups' own.
    between_groups: np.ndarray | None = None

    @property
    def _index(self) -> pd.Index:
        if self.by is None:
            return pd.Index(self.names, name="term")
        labels = [group.label for group in self.groups]
        if isinstance(self.by, list):
            rows = [(*(label or ()), name) for label in labels for name in self.names]
            return pd.MultiIndex.from_tuples(
                rows, names=[*self.by, unused_name("term", self.by) if "term" in self.by else "term"]
            )
        return pd.MultiIndex.from_product([labels, self.names], names=["group", "term"])

    def _table(self, level: float) -> pd.DataFrame:
        estimate = np.concatenate([group.estimate for group in self.groups])
        std_error = np.sqrt(np.concatenate([np.diag(group.cov) for group in self.groups]))
        table = inference_table(self._index, estimate, std_error, None, level)
        shapes = [group.shape for group in self.groups if group.shape]
        if shapes:
            table[["p_value", *INTERVAL_COLUMNS]] = ErrorShape.joined(shapes).inference(estimate, std_error, level)
        columns = table.columns.get_indexer(["p_value", *INTERVAL_COLUMNS])
        for g, group in enumerate(self.groups):
            for i, reaches in group.reaches:
                value, (below, above) = group.estimate[i], reaches.at(level)
                table.iloc[g * len(self.names) + i, columns] = reaches.p_value(value), value - below, value + above
        return table

    @property
    def table(self) -> pd.DataFrame:
        """The usual columns for the debiased estimate, and ``estimate_plain``, which keeps the bias."""
        return self._table(DEFAULT_LEVEL).assign(estimate_plain=np.concatenate([group.plain for group in self.groups]))

    @property
    def coef(self) -> pd.Series:
        """The debiased estimates."""
        return self.table["estimate"]

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance between statistics. Groups are independent, but for any clusters that they share."""
        cov = linalg.block_diag(*(group.cov for group in self.groups))
        if self.between_groups is not None:
            rows, columns = self.between_groups[:2].astype(int)
            is_unknown = np.isnan(np.diag(cov))
            values = np.where(is_unknown[rows] | is_unknown[columns], np.nan, self.between_groups[2])
            cov[rows, columns] = cov[columns, rows] = values
        elif self.cluster_columns and len(self.groups) > 1:
            announce(
                [
                    Doubt(
                        MissingResultWarning,
                        "This result was saved without the covariances between its groups. Compute it again for those.",
                    )
                ]
            )
        return pd.DataFrame(cov, self._index, self._index)

    @property
    def size(self) -> int:
        """Rows per subsample; with ``by``, the largest."""
        return max(group.size for group in self.groups)

    @property
    def subsamples(self) -> int:
        """The number of subsamples."""
        return max(group.values.shape[1] for group in self.groups)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Give the intervals at another confidence level.

        Args:
            level: The coverage of the intervals.

        Returns:
            ``ci_low`` and ``ci_high`` for each group and statistic.
        """
        return self._table(check_number("level", level, 0, 1))[INTERVAL_COLUMNS]

    def _panels(self) -> list[plots.Panel]:
        table = self.table
        count = len(self.names)
        if self.by is not None:
            return [plots.intervals(table.iloc[i::count]) for i in range(min(count, _MAX_PANELS))]
        rows = zip(self.names[:_MAX_PANELS], self.groups[0].values, table.iterrows())
        return [plots.spread(name, values, row) for name, values, (_, row) in rows]

    def _facts(self) -> dict[str, str]:
        groups_differ = len({(group.size, group.values.shape[1]) for group in self.groups}) > 1
        most = "up to " if groups_differ else ""
        grouped = {"Groups": f"{len(self.groups):,}, by {', '.join(as_list(self.by))}"} if self.by else {}
        is_every_row = all(
            group.shape and group.size == group.rows and group.values.shape[1] == 1 for group in self.groups
        )
        subsamples = "none: every row is used" if is_every_row else f"{most}{self.subsamples:,} of {self.size:,} rows"
        if self.cluster_columns:
            fewest = min(group.clusters or 0 for group in self.groups)
            grouped["Clusters"] = f"{', '.join(self.cluster_columns)} ({'at least ' * bool(self.by)}{fewest:,})"
        drawn = {"Subsamples": subsamples, "Device": self.device}
        return super()._facts() | grouped | drawn
