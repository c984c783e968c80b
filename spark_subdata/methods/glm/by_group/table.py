"""Fitting some groups, and their rows of the result."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ....design.columns.keys import Key, KeyIndex
from ....design.encoding.terms import Design
from ....engine.keyed.rows import KeyedRows
from ....estimation.covariance import CovarianceType, Estimator
from ....kernels.families.base import Family
from ....kernels.keys.by_code import groups as split_by
from ....kernels.likelihood.many_fits import inverses
from ....kernels.linear.moments import Moments
from ....results.inference import DEFAULT_LEVEL, critical_values, two_sided_p
from .groups import Groups, GroupsInMemory, numbered
from .newton import GroupFits, Status

_NUMBERS = ["estimate", "std_error", "statistic", "p_value", "ci_low", "ci_high"]
OWN_COLUMNS = {
    "term": pa.string(),
    **dict.fromkeys(_NUMBERS, pa.float64()),
    "n_rows": pa.int64(),
    "status": pa.string(),
}
# Of one Gram matrix for each of the groups that are fitted at once.
_BATCH_BYTES = 16 << 20


@dataclass(frozen=True)
class GroupFitter:
    by: Key
    design: Design
    family: Family
    cov_type: CovarianceType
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
        factors = [
            span for (part, *others), span in design.spans if not others and part.omitted is not None and part.names
        ]
        fits = GroupFits(groups, self.family, design.intercept, factors)
        is_fitted = np.isfinite(fits.deviance)
        counts = (fits.observations, np.maximum(fits.residual_df, 1), fits.expected[:, -1, -1])
        estimator = Estimator(self.cov_type, self.family.has_free_scale, *counts)
        cov = self._covariances(groups, fits, estimator, is_fitted)
        contrast = np.column_stack([np.ones(len(cov)), -fits.origin])
        estimate = fits.coef.copy()
        estimate[:, 0] = np.einsum("gj,gj->g", contrast, fits.coef)
        variance = np.einsum("gjj->gj", cov).copy()
        variance[:, 0] = np.einsum("gj,gjk,gk->g", contrast, cov, contrast)
        estimate[~(fits.kept & is_fitted[:, None])] = np.nan
        std_error = np.where(np.isnan(estimate) | fits.diverging, np.nan, np.sqrt(np.maximum(variance, 0.0)))

        first = int(not design.intercept)
        estimate, std_error = estimate[:, first:], std_error[:, first:]
        df = None if estimator.test_df is None else estimator.test_df[:, None]
        statistic = estimate / std_error
        margin = critical_values(DEFAULT_LEVEL, df) * std_error
        numbers = [estimate, std_error, statistic, two_sided_p(statistic, df), estimate - margin, estimate + margin]
        group, term = np.divmod(np.arange(estimate.size), estimate.shape[1])
        columns = [
            *keys.take(group).columns,
            pa.array(design.coefficient_names()[first:]).take(term),
            *(pa.array(values.ravel(), from_pandas=True) for values in numbers),
            fits.rows[group].astype(np.int64),
            pa.array([status.label for status in Status]).take(fits.status[group]),
        ]
        return pa.table(columns, self.schema.names).cast(self.schema)

    def _covariances(self, groups: Groups, fits: GroupFits, estimator: Estimator, is_fitted: np.ndarray) -> np.ndarray:
        inverse, _ = inverses(fits.expected, fits.kept)
        if not (self.cov_type.is_sandwich and is_fitted.any()):
            return estimator.covariance(inverse, None)
        measure = functools.partial(fits.measures.meat, self.cov_type, fits.coef, inverse, estimator.cautious_scale)
        [meat] = groups.sum(measure, is_fitted)
        bread = inverse if self.family.is_canonical else inverses(fits.observed, fits.kept)[0]
        return estimator.covariance(bread, meat)
