"""Fitting some groups, and their rows of the result."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ....design.columns.keys import Key, KeyIndex
from ....design.encoding.terms import Design
from ....engine.keyed.rows import KeyedRows
from ....estimation.covariance import CovarianceType
from ....kernels.families.base import Family
from ....kernels.keys.by_code import groups as split_by
from ....kernels.linear.moments import Moments
from ....results.inference import DEFAULT_LEVEL, critical_values, two_sided_p
from .checks import independent_errors
from .clustered import clustered_errors
from .errors import FittedGroups
from .groups import Groups, GroupsInMemory, numbered
from .newton import GroupFits, Status

_NUMBERS = ["estimate", "std_error", "statistic", "p_value", "ci_low", "ci_high"]
# The result ends with these columns until the call's warning has been decided.
FOR_THE_VERDICT = {"chance": pa.float64(), "classes": pa.int64()}
# Of one Gram matrix for each of the groups that are fitted at once.
_BATCH_BYTES = 16 << 20


def own_columns(cov_type: CovarianceType) -> dict[str, pa.DataType]:
    numbers = dict.fromkeys([*_NUMBERS, *["df"] * (cov_type is CovarianceType.CR2)], pa.float64())
    columns = {"term": pa.string(), **numbers, "n_rows": pa.int64(), "status": pa.string(), "doubt": pa.string()}
    return columns | FOR_THE_VERDICT


@dataclass(frozen=True)
class GroupFitter:
    by: Key
    design: Design
    family: Family
    cov_type: CovarianceType
    cluster: Key
    schema: pa.Schema

    def fit_bucket(self, bucket: int, items: Iterator[KeyedRows]) -> Iterator[tuple[int, pa.Table]]:
        at_once = max(1, _BATCH_BYTES // Moments.nbytes(self.design.width))
        for rows in items:
            index = KeyIndex(self.by)
            numbers = index.add(rows.keys)
            for batch, members in split_by(numbers // at_once):
                keys = index.values.slice(batch * at_once, at_once)
                own = (
                    numbered(rows, numbers)
                    if members is None
                    else numbered(rows.take(members), numbers[members] % at_once)
                )
                yield bucket, self.fit(GroupsInMemory(own, len(keys)), keys)

    @np.errstate(all="ignore")
    def fit(self, groups: Groups, keys: pa.RecordBatch) -> pa.Table:
        """A row for each group and term."""
        design = self.design
        needs_residuals = self.family.has_free_scale or self.cov_type.is_sandwich or bool(self.cluster)
        fits = GroupFits(groups, self.family, design, needs_residuals)
        fitted = FittedGroups(groups, fits, design, self.cov_type)
        errors = clustered_errors(fitted, self.cluster) if self.cluster else independent_errors(fitted)

        first = int(not design.intercept)
        estimate, std_error = errors.estimate[:, first:], errors.std_error[:, first:]
        df = None if errors.df is None else errors.df[:, first:]
        statistic = estimate / std_error
        margin = critical_values(DEFAULT_LEVEL, df) * std_error
        numbers = [estimate, std_error, statistic, two_sided_p(statistic, df), estimate - margin, estimate + margin]
        if df is not None and self.cov_type is CovarianceType.CR2:
            numbers.append(df)
        group, term = np.divmod(np.arange(estimate.size), estimate.shape[1])
        columns = [
            *keys.take(group).columns,
            pa.array(design.coefficient_names()[first:]).take(term),
            *(pa.array(values.ravel(), from_pandas=True) for values in numbers),
            fits.rows[group].astype(np.int64),
            pa.array([status.label for status in Status]).take(fits.status[group]),
            pa.array(errors.doubts, pa.string(), mask=errors.doubts == "").take(group),
            errors.chances[group],
            errors.classes[group],
        ]
        return pa.table(columns[: len(self.schema)], self.schema.names).cast(self.schema)
