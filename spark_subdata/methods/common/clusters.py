"""``cluster=``: its checks, its covariance, and its warnings."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, ParamSpec, TypeVar

import numpy as np
import pyarrow as pa

from ...design.keys import Key, key_columns
from ...engine.keyed.reduction import Reduction
from ...errors import SubdataError
from ...kernels.clusters import ClusterMeat, combined_meat
from ...kernels.linear.cholesky import Cholesky
from ...kernels.sandwich import CovarianceType

_MAX_COLUMNS = 2
_FEW_CLUSTERS = 30
_DOMINANT_SHARE = 0.15

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


def refuses_clusters(method: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """For a method that takes its rows to be independent."""
    assert "cluster" not in inspect.signature(method).parameters

    @functools.wraps(method)
    def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Returned:
        if options.pop("cluster", None) is not None:
            raise SubdataError(
                f"sd.{method.__name__} takes its rows to be independent, and has no cluster=. "
                "Use sd.glm or sd.jackknife, or first sum the rows of each cluster."
            )
        return method(*arguments, **options)

    return call


def cluster_columns(schema: pa.Schema, cluster: str | Sequence[str] | None) -> Key:
    """None at all if there is no ``cluster``."""
    columns = () if cluster is None else key_columns(schema, cluster, "cluster")
    if len(columns) > _MAX_COLUMNS:
        raise SubdataError(f"cluster takes one or two columns, not {len(columns)}. Keep the two that matter most.")
    return columns


def cluster_keys(columns: Key) -> list[Key]:
    """Each column and, of two, their pairs."""
    return [(name,) for name in columns] + ([columns] if len(columns) > 1 else [])


def _meat_of_sums(keys: pa.RecordBatch, sums: np.ndarray) -> ClusterMeat:
    return ClusterMeat.of_sums(sums)


def score_reductions(columns: Key, scores: int) -> list[Reduction]:
    """Each sums so many scores of a cluster, and then its size."""
    return [Reduction(key, 1 + scores, _meat_of_sums) for key in cluster_keys(columns)]


def check_clustered_cov(cov_type: CovarianceType) -> None:
    if cov_type.leverage_power:
        raise SubdataError(f"cov={cov_type.value!r} has no clustered form here. Leave out cov=, or cluster=.")


class ClusteredCovariance(NamedTuple):
    matrix: np.ndarray
    df: int
    doubts: list[str]


@dataclass
class Clusters:
    """What the ``score_reductions`` of some columns found."""

    columns: Key
    meats: list[ClusterMeat]

    def __post_init__(self) -> None:
        for name, count in zip(self.columns, self.counts):
            if count < 2:
                raise SubdataError(f"All rows are in one cluster of {name!r}. Cluster by a finer column.")

    @property
    def counts(self) -> list[int]:
        return [meat.count for meat in self.meats[: len(self.columns)]]

    def covariance(
        self, information: Cholesky, rows: int, residual_df: int, kind: CovarianceType
    ) -> ClusteredCovariance:
        """With fixest's and Stata's factors, at the smaller number of clusters. hc0 has none."""
        meat, is_repaired = combined_meat([each.products for each in self.meats], information)
        count = min(self.counts)
        factor = 1.0 if kind is CovarianceType.HC0 else count / (count - 1) * (rows - 1) / residual_df
        bread = information.inverse()
        doubts = [doubt for name, meat in zip(self.columns, self.meats) for doubt in size_doubts(name, meat)]
        return ClusteredCovariance(factor * bread @ meat @ bread, count - 1, doubts + [REPAIRED] * is_repaired)


REPAIRED = (
    "The two-way clustered covariance had negative variances, which were set to zero. That is common with few "
    "clusters or many terms. Compare the errors with those of each column alone."
)


def size_doubts(name: str, meat: ClusterMeat) -> list[str]:
    """About clusters that are few, or worth few."""
    share = meat.largest / meat.size
    if meat.count < _FEW_CLUSTERS:
        fault = f"There are only {meat.count} clusters of {name!r}"
    elif share > _DOMINANT_SHARE:
        fault = f"One cluster of {name!r} has {share:.0%} of the weight"
    elif meat.effective_count < _FEW_CLUSTERS:
        fault = f"The {meat.count:,} clusters of {name!r} are so uneven that they count as {meat.effective_count:.0f}"
    else:
        return []
    return [f"{fault}, so the standard errors may be too small. Cluster by a finer column, or fit the clusters' means."]
