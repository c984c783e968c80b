"""Clusters' scores where a cluster has rows in few of a wide design's levels.

They are summed for each cluster and combination of levels, so no cluster holds a value for every term.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ..design.columns.keys import Key, KeyIndex, unused_name
from ..engine.keyed.reduction import KeySums
from ..kernels.effects.coupling import local_table
from ..kernels.keys.by_code import add_by_code, add_lines_by_code
from ..kernels.matrix.base import Matrix, shift_origin
from ..kernels.matrix.sparse_parts import Indicators
from ..kernels.matrix.split import SplitMatrix


@dataclass(frozen=True)
class SparseScores:
    """The design has the columns ``dense_at``, and so many ``coded_terms`` of categoricals alone."""

    key: Key
    origin: np.ndarray
    dense_at: np.ndarray
    coded_terms: int

    @property
    def code_columns(self) -> Key:
        return tuple(unused_name(f"code{t}", self.key) for t in range(self.coded_terms))

    @property
    def width(self) -> int:
        """The scores of the intercept and of the dense columns, and then the size."""
        return len(self.dense_at) + 2

    def add(self, table: KeySums, keys: pa.RecordBatch, x: Matrix, score_and_size: np.ndarray) -> None:
        assert isinstance(x, SplitMatrix) and isinstance(x.sparse, Indicators)
        arrays = [*keys.select(list(self.key)).columns, *map(pa.array, x.sparse.codes)]
        sums, numbers = table.places(pa.record_batch(arrays, [*self.key, *self.code_columns]))
        add_lines_by_code(sums, np.array([0, self.width - 1]), numbers, score_and_size, np.ones(len(x)))
        x.dense.add_by_group(sums, numbers, score_and_size[0], self.origin[self.dense_at])

    def by_cluster(self, keys: pa.RecordBatch, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Some whole clusters' dense sums, and the products of all their scores."""
        clusters = KeyIndex(self.key).add(keys)
        dense = np.zeros((clusters.max() + 1, self.width))
        add_by_code(dense, clusters, sums, np.ones(len(sums)))
        columns = np.array([keys.column(name).to_numpy() for name in self.code_columns], np.int32)
        table = local_table(
            clusters, np.where(columns > 0, columns, -1), sums[:, 0], (len(dense), 1 + len(self.origin))
        )
        products = (table.T @ table).toarray()
        at, scores = np.append(0, self.dense_at + 1), dense[:, :-1]
        products[:, at] = table.T @ scores
        products[at] = products[:, at].T
        products[np.ix_(at, at)] = scores.T @ scores
        taken_about = np.zeros(len(self.origin))
        taken_about[self.dense_at] = self.origin[self.dense_at]
        return dense, shift_origin(products, taken_about, self.origin)
