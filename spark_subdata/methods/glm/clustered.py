"""A fit's clustered covariance, by one more pass."""

import functools

import numpy as np

from ...design.keys import Key
from ...design.rows import Chunk
from ...engine.dataset import Dataset
from ...engine.keyed.items import chunks_of
from ...engine.keyed.reduction import KeySums, reduce_by_key
from ...kernels.by_code import add_lines_by_code
from ...kernels.families.base import Family
from ...kernels.linear.moments import Moments
from ...kernels.linear.predictor import LinearPredictor
from ..common.clusters import Clusters, score_reductions


def sum_cluster_scores(dataset: Dataset, family: Family, predictor: LinearPredictor, columns: Key) -> Clusters:
    width = dataset.design.width
    add = functools.partial(_add_scores, family, predictor, columns)
    reductions = score_reductions(columns, 1 + width)
    *meats, _ = reduce_by_key(chunks_of(dataset), reductions, add, dataset.tally.rows, Moments.nbytes(width))
    return Clusters(columns, meats)


def _add_scores(family: Family, predictor: LinearPredictor, columns: Key, chunk: Chunk, tables: list[KeySums]) -> None:
    rows = chunk.rows
    eta = rows.eta(predictor)
    score = rows.weighted(rows.y - eta if family.is_linear else family.derivatives(rows.y, eta).score)
    keys = chunk.keys(columns)
    ends = np.array([0, rows.x.width + 1])
    lines = np.array([score, rows.prior_weights])
    for table in tables:
        sums, numbers = table.places(keys)
        add_lines_by_code(sums, ends, numbers, lines, np.ones(len(rows)))
        rows.x.add_by_group(sums, numbers, score, predictor.origin)
