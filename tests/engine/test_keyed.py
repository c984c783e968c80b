"""Keys and their sums, against pandas, on seeded random tables."""

import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import spark_subdata as sd
from spark_subdata.design.columns.keys import KeyIndex
from spark_subdata.engine.keyed.census import Census, CensusPlan
from spark_subdata.kernels.hashing import GOLDEN
from spark_subdata.kernels.keys.numbering import KeyTable
from tests.tables import on_threads, write_parts


def random_keys(rng, rows):
    return pd.DataFrame({
        "text": rng.choice(["", "a", "ab", "b", "é", "a" * 40, "a" * 41], rows),
        "long": 2**62 + rng.integers(rng.integers(1, 3_000), size=rows),
        "float": rng.choice([0.0, -0.0, 1.5], rows),
    })  # fmt: skip


def batch_of(frame, as_codes=False):
    batch = pa.RecordBatch.from_pandas(frame, preserve_index=False)
    return pa.record_batch([array.dictionary_encode() for array in batch.columns], list(frame)) if as_codes else batch


@pytest.mark.parametrize("seed", range(6))
def test_keys_are_numbered_as_they_first_appear_however_they_are_cut_or_held(seed):
    rng = np.random.default_rng(seed)
    frame = random_keys(rng, 20_000)
    key = tuple(rng.choice(list(frame), rng.integers(1, 4), replace=False))
    index = KeyIndex(key)
    numbers = []
    for rows in np.split(np.arange(len(frame)), np.sort(rng.integers(len(frame), size=3))):
        numbers.append(index.add(batch_of(frame.iloc[rows], as_codes=rng.random() < 0.5)))
        index = pickle.loads(pickle.dumps(index))
    expected = frame.groupby(list(key), sort=False).ngroup()
    np.testing.assert_array_equal(np.concatenate(numbers), expected)
    np.testing.assert_array_equal(index.find(batch_of(frame)), expected)


def test_keys_with_one_hash_stay_apart():
    """The second word undoes what the first did to the hash."""
    first = np.arange(500, dtype=np.uint64)
    words = np.array([first, first * np.uint64(GOLDEN)])
    numbers, _ = KeyTable(2).add(np.hstack([words, words]))
    assert numbers.tolist() == 2 * list(range(500))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("max_values", [100, 10**6])
def test_merged_censuses_count_the_keys_and_find_the_heavy_one(seed, max_values):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"k": np.where(rng.random(30_000) < 0.1, -1, rng.integers(8_000, size=30_000))})
    total, *others = (Census(CensusPlan(("k",), max_values, bucket_rows=2_000)) for _ in range(3))
    for census, rows in zip(
        [total, *others], np.split(np.arange(len(frame)), np.sort(rng.integers(1, len(frame), size=2)))
    ):
        census.add(batch_of(frame.iloc[rows]), rows)
    for other in others:
        total.merge(other)
    assert total.count == pytest.approx(frame["k"].nunique(), rel=0.1 if max_values == 100 else 0)
    assert total.heavy().values.to_pydict() == {"k": [-1]}


@pytest.mark.parametrize("seed", range(6))
def test_sums_by_key_depend_on_no_order_cut_bucket_or_spill(tmp_path, thresholds, seed):
    rng = np.random.default_rng(seed)
    frame = random_keys(rng, 5_000).assign(y=rng.standard_normal(5_000))
    thresholds(bucket_bytes=int(10 ** rng.uniform(3.5, 6)), spool_bytes=int(rng.integers(2)) << 20, min_task_values=1)
    data = on_threads(write_parts(frame, tmp_path / "t", sorted(rng.integers(len(frame), size=4))))
    fit = sd.glm(data, "y ~ 1", cluster="long", cov="hc0")
    sums = (frame["y"] - frame["y"].mean()).groupby(frame["long"]).sum()
    assert fit.cluster_counts == [len(sums)]
    assert fit.table["std_error"].iloc[0] == pytest.approx(np.linalg.norm(sums) / len(frame), rel=1e-10)
