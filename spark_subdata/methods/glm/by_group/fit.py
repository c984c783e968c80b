"""``sd.glm_by``."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ....design.columns.keys import Key, KeyIndex, key_columns
from ....design.encoding.rows import Chunk
from ....doubts import DOUBTS_OF_VALIDITY, announce, is_an_error
from ....engine.keyed.buckets import Buckets, bucket_rows
from ....engine.keyed.census import Census, CensusPlan
from ....engine.keyed.items import chunks_of
from ....engine.keyed.rows import KeyedRows
from ....engine.merging import merged
from ....engine.progress import purpose, reported
from ....estimation.clusters import check_clustered_cov
from ....estimation.covariance import CovarianceType
from ....estimation.model import check_keyed_width, parse_model
from ....kernels.families.catalogue import make_family
from ....kernels.linear.moments import Moments
from ....sources.derived import derived_table, with_keys
from ....sources.routes import Data, as_source
from .groups import GroupsInTable
from .table import FOR_THE_VERDICT, GroupFitter, own_columns
from .verdict import Verdict

_CENSUS_BYTES = 1 << 16
_VERDICT_BYTES = 1 << 12


@reported
def glm_by(
    data: Data,
    formula: str,
    *,
    by: str | Sequence[str],
    family: str = "gaussian",
    link: str | None = None,
    weights: str | None = None,
    freq_weights: str | None = None,
    offset: str | None = None,
    cov: str = "model",
    cluster: str | Sequence[str] | None = None,
    power: float | None = None,
    dispersion: float | None = None,
    missing: str = "drop",
) -> Any:
    """Fit one generalised linear model for each group.

    Args:
        data: A Spark, pandas or polars DataFrame, an Arrow table, or what ``sd.parquet``, ``sd.delta``, ``sd.iceberg``
            or ``sd.csv`` returns.
        formula: The model in R's syntax, such as ``"y ~ x + log(z) + group"``.
        by: The columns whose values make the groups. There may be any number of groups, of any size.
        family: One of the families of ``sd.glm``.
        link: By default it is R's: identity for the Gaussian, logit for the binomial, inverse for the gamma, and else
            log.
        weights: A column of precision weights. For a binomial share, it is the number of trials.
        freq_weights: A column of whole numbers. The fit is that of a table with each row so many times.
        offset: A column or expression, such as ``"log(exposure)"``, that is added to the linear predictor.
        cov: ``"model"``, or one of the robust errors of ``sd.glm``.
        cluster: One or two columns. Rows that share a value may be related in any way.
        power: The Tweedie family's variance is the mean to this power, which is 1.5 by default.
        dispersion: The negative binomial's variance is ``mean + dispersion * mean^2``. That family needs it here.
        missing: ``"drop"`` or ``"raise"``, for rows with a null or NaN in a used column.

    Returns:
        A row for each group and term. It has the ``by`` columns, ``term``, the columns of a fit's table, ``n_rows``, a
            ``status`` of "ok", "collinear", "not converged", "separated" or "too few rows", and in ``doubt`` any
            warnings that ``sd.glm`` would give the group. It is a Spark DataFrame if Spark ran the job, which fits the
            groups when it is used, and else pandas.

    Examples:
        >>> fits = sd.glm_by(sd.datasets.flights(), "arr_delay ~ hour", by="origin", cov="hc1")
        >>> fits.query("term == 'hour'")[["origin", "estimate", "std_error", "status"]]
          origin  estimate  std_error status
        1    EWR  1.996144   0.027374     ok
        3    JFK  1.362919   0.025850     ok
        5    LGA  1.709147   0.030279     ok
    """
    distribution = make_family(family, link, power, dispersion)
    cov_type = CovarianceType.named(cov, is_clustered=cluster is not None)
    source = as_source(data)
    key = key_columns(source.schema, by, "by")
    model = parse_model(
        source,
        formula,
        distribution,
        weights=weights,
        offset=offset,
        by=None,
        missing=missing,
        freq_weights=freq_weights,
        centres=True,
        cluster=cluster,
        groups=key,
    )
    check_clustered_cov(cov_type, model.cluster)
    dataset = model.dataset().freeze()
    width = dataset.design.width
    check_keyed_width(width, "Leave some out")
    # This pass also refuses any bad input now, and not when the result is first used.
    plan = CensusPlan(key, max_values=0, bucket_rows=bucket_rows(width))
    heavy = dataset.scan(functools.partial(_GroupCensus, plan), _CENSUS_BYTES).census.heavy()
    announce(dataset.tally.doubts() + dataset.doubts)

    schema = with_keys(source, key, own_columns(cov_type))
    fitter = GroupFitter(key, dataset.design, distribution, cov_type, model.cluster, schema)
    rows = chunks_of(dataset, dense=True).converted(functools.partial(_keyed_rows, model.keys, heavy))
    of_heavy = fitter.schema.empty_table()
    if len(heavy):
        dataset.expect_reads(scans=3)
        groups = GroupsInTable(rows, len(heavy), 2 * len(heavy) * Moments.nbytes(width), dataset.tally.rows)
        of_heavy = fitter.fit(groups, heavy.values)
    buckets = Buckets(rows, key, width, sends_heavy=False)
    terms = max(width + dataset.design.intercept, 1)
    if source.runner.spark is not None:
        # Spark fits the groups only when the result is used, which is too late for a caller who must fail now.
        if any(map(is_an_error, DOUBTS_OF_VALIDITY)):
            _judge_now(buckets, fitter, of_heavy, terms)
        of_heavy = _for_the_user(of_heavy)
        fitter = replace(fitter, schema=of_heavy.schema)
    return derived_table(
        source, buckets.lasting_stage(fitter.fit_bucket), of_heavy, functools.partial(_finished, key, terms)
    )


class _GroupCensus:
    def __init__(self, plan: CensusPlan) -> None:
        self._key = plan.key
        self.census = Census(plan)

    def add(self, chunk: Chunk) -> None:
        self.census.add(chunk.keys(self._key), chunk.rows.position)

    def merge(self, other: _GroupCensus) -> None:
        self.census.merge(other.census)


def _keyed_rows(key: Key, heavy: KeyIndex, chunk: Chunk) -> KeyedRows:
    rows = chunk.rows
    keys = chunk.keys(key)
    codes = heavy.find(keys) if len(heavy) else np.full(len(rows), -1, np.int32)
    values = rows.x.in_row_order(np.zeros(rows.x.width + 1), rows.y)
    return KeyedRows(values, codes[None], keys, rows.weight, rows.offset, rows.frequency, rows.position)


def _for_the_user(table: pa.Table) -> pa.Table:
    return table.select(range(table.num_columns - len(FOR_THE_VERDICT)))


def _bucket_verdict(fitter: GroupFitter, terms: int, rows: KeyedRows) -> Verdict | None:
    return merged(Verdict.of(table, terms) for _, table in fitter.fit_bucket(0, iter([rows])))


@purpose("fit the groups for their doubts")
def _judge_now(buckets: Buckets, fitter: GroupFitter, of_heavy: pa.Table, terms: int) -> None:
    verdict = Verdict.of(of_heavy, terms)
    if of_others := buckets.fold(functools.partial(_bucket_verdict, fitter, terms), _VERDICT_BYTES):
        verdict.merge(of_others)
    announce(verdict.doubts())


def _finished(key: Key, terms: int, table: pa.Table) -> pa.Table:
    """Warn of the groups' doubts, and sort them. The sort is stable, so each group's terms keep their order."""
    announce(Verdict.of(table, terms).doubts())
    table = _for_the_user(table)
    by_place = pa.table([table[name] for name in key], list(map(str, range(len(key)))))
    return table.take(pc.sort_indices(by_place, [(name, "ascending") for name in by_place.column_names]))
