"""The sample behind the audits holds the rows of lowest hash, however they are split and merged."""

import pickle

import numpy as np
import pytest

from spark_subdata.design.encoding.rows import Rows
from spark_subdata.engine.reservoir import UniformSample
from spark_subdata.kernels.hashing import Stream, row_hash
from spark_subdata.kernels.matrix.dense import DenseMatrix

N = 3000


def samples_of_random_parts(seed, k):
    rng = np.random.default_rng(seed)
    rows = Rows(DenseMatrix(np.zeros((N, 1))), np.arange(N) * 1.0, position=np.arange(N))
    samples = []
    for part in np.split(rng.permutation(N), np.sort(rng.integers(0, N, 4))):
        sample = UniformSample(k, 1.0, seed)
        for chunk in np.array_split(part, 3):
            sample.add(rows.take(chunk))
        samples.append(pickle.loads(pickle.dumps(sample)))
    return samples


def by_hash(seed):
    return np.argsort(row_hash(np.arange(N), seed, Stream.SAMPLE))


@pytest.mark.parametrize("seed", range(20))
def test_merging(seed):
    total, *others = samples_of_random_parts(seed, 50)
    for other in others:
        total.merge(other)
    np.testing.assert_array_equal(total.selected().y, by_hash(seed)[:50])


@pytest.mark.parametrize("seed", range(20))
def test_pooling_blocks_of_unequal_size(seed):
    total, *others = samples_of_random_parts(seed, 50)
    for other in others:
        total.pool(other)
    found = total.selected().y
    assert len(found) >= 50
    np.testing.assert_array_equal(found, by_hash(seed)[: len(found)])
