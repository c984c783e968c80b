"""The compiled kernels, on the arguments that real calls give them, against their own source as Python runs it.

Those that have a NumPy form also meet that in ``test_matrix.py`` and in the laws.
"""

import copy
import gc
import pickle
import sys
from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import spark_subdata as sd
from spark_subdata.kernels import jit
from spark_subdata.kernels.matrix import fused
from spark_subdata.kernels.matrix.dense import DenseMatrix
from spark_subdata.kernels.matrix.views import ColumnViews
from spark_subdata.sources.memory import MemorySource
from tests.laws.models import table

COMPARED_CALLS = 20
MAX_COMPARED_VALUES = 60_000
# Python cannot read an address. These meet the NumPy form of their matrix instead.
ONLY_COMPILED = {"_load_line"}
# These return room that they have not filled. The kernels that fill it are compared.
RETURNS_ROOM = {"_open_ledger", "empty_tiles"}


@pytest.fixture(autouse=True)
def compiled(thresholds):
    thresholds(values_before_compiling=0)


def all_kernels():
    modules = [module for name, module in sys.modules.items() if name.startswith("spark_subdata.kernels.")]
    return {each for module in modules for each in vars(module).values() if isinstance(each, jit.Kernel)}


def arrays_in(value):
    if isinstance(value, tuple):
        return [array for each in value for array in arrays_in(each)]
    return [] if value is None else [np.asarray(value)]


def use_every_kernel(thresholds):
    rows = table(0, 300).assign(word=lambda rows: "unit " + rows["unit"].astype(str))
    rows.loc[::17, "z"] = np.nan
    sd.select(table(0, 3_000), ["year", "copies"], k=4)
    sd.penalized(rows.eval("twin = x + o"), "amount ~ x + twin", lam=1e-5)
    sd.glm(rows, "event ~ x:h", family="binomial", cov="hc3")
    sd.glm(rows, "event ~ x + z + h", family="binomial", cov="hc3")
    sd.glm(rows, "amount ~ x * h", cluster="word", weights="w")
    sd.glm(rows, "count ~ x | word + year", family="poisson", cov="hc2")
    sd.glm(rows, "amount ~ x | unit", cluster="g")
    sd.glm_by(rows, "event ~ x", by="year", family="binomial", cov="hc3")
    sd.glm_by(rows, "amount ~ x", by="year")
    sd.glm_by(rows, "amount ~ x", by="year", cluster="unit")
    sd.glm(rows, "amount ~ x + h", cluster="unit")
    sd.glm(rows, "amount ~ x", cluster="g", cov="cr2")
    sd.iboss(rows, "amount ~ x + z + h", k=60, key="word")
    sd.penalized(rows, "event ~ x + z + h", family="binomial", penalty="scad", blocks=2, folds=2)
    wide = sd.simulate("correlated", 30, p=40)
    sd.debiased(wide, "y ~ . - id", bootstrap=10)
    sd.debiased(wide, "y ~ . - id", method="min-variance", terms=["x1"], peak=0.6)
    vectors = pa.table({"v": list(rows[["x", "w", "o"]].to_numpy()), "y": rows["amount"]})
    sd.iboss(vectors, "y ~ v", k=30)
    thresholds(min_grouped_rows=0, probed_rows=100, max_batch_rows=256, few_levels=0)
    sd.glm(rows, "amount ~ x | unit + year", cov="hc2")
    sd.glm(pd.concat([rows] * 2), "event ~ g", family="binomial")
    long = MemorySource(table(1, 9_000))
    long.may_change_unseen = False  # As for files, whose passes compare each column's checksum.
    sd.select(long, ["x", "z", "h"], k=40)
    sd.select(long, ["x", "z"], k=8)


def test_every_kernel_runs_and_equals_its_source(monkeypatch, thresholds):
    calls = Counter()

    def compare(kernel, *arguments):
        is_small = sum(each.size for each in arrays_in(arguments)) < MAX_COMPARED_VALUES
        if calls[kernel] >= COMPARED_CALLS or not is_small or kernel.__name__ in ONLY_COMPILED:
            return kernel.compiled(*arguments)
        calls[kernel] += 1
        own_arguments = copy.deepcopy(arguments)
        with np.errstate(all="ignore"):
            expected = kernel.__wrapped__(*own_arguments)
        found = kernel.compiled(*arguments)
        if kernel.__name__ in RETURNS_ROOM:
            return found
        for ours, theirs in zip(arrays_in((found, arguments)), arrays_in((expected, own_arguments)), strict=True):
            if ours.dtype.kind == "f":
                np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9, err_msg=kernel.__name__)
            else:
                np.testing.assert_array_equal(ours, theirs, kernel.__name__)
        return found

    monkeypatch.setattr(jit.Kernel, "__call__", compare)
    use_every_kernel(thresholds)
    never_compared = sorted(kernel.__name__ for kernel in all_kernels() if not calls[kernel])
    assert never_compared == sorted(ONLY_COMPILED), str(never_compared)


def test_the_tests_run_with_bounds_checks():
    with pytest.raises(IndexError):
        fused.load_tile(
            fused.Columns(np.empty(0, np.int64), 0, np.empty(0, np.uint64)), 0, np.zeros(1), np.ones((1, 1))
        )


@pytest.mark.parametrize(
    "misuse",
    [
        lambda x: x.gram(np.ones(9), np.zeros(2)),
        lambda x: x.gram(None, np.zeros(3), np.ones(11)),
        lambda x: x.gram(None, np.zeros(3)),
        lambda x: x.product(np.ones(3), np.zeros(3), 0.0),
        lambda x: x.load(np.empty((2, 5)), slice(8, 13), np.zeros(2)),
        lambda x: x.load(np.empty((3, 5)), slice(0, 5), np.zeros(3)),
        lambda x: x.take(np.array([10])),
        lambda x: ColumnViews([np.ones(10), np.ones(9)], 10),
        lambda x: ColumnViews([np.ones(10)], 10, selected=np.array([3, 10])).to_array(),
        lambda x: ColumnViews([np.ones(10)], 10, selected=np.array([-1])).to_array(),
    ],
)
def test_a_wrong_length_never_reaches_an_address(misuse):
    with pytest.raises(IndexError, match="does not fit the matrix"):
        misuse(ColumnViews([np.ones(10), np.ones(10)], 10))


@pytest.mark.parametrize(
    "derive",
    [
        lambda x: x,
        lambda x: x.between(0, len(x)),
        lambda x: x.take_columns(np.arange(2)),
        copy.copy,
        copy.deepcopy,
        lambda x: pickle.loads(pickle.dumps(x)),
    ],
)
@pytest.mark.parametrize(
    "make",
    [
        lambda values: DenseMatrix(np.array(values, order="F")),
        lambda values: ColumnViews([each.astype(np.float32) for each in values.T], len(values)),
        lambda values: ColumnViews([pa.array(each).to_numpy() for each in values.T], len(values)),
    ],
)
def test_a_matrix_keeps_alive_what_its_addresses_point_to(make, derive):
    values = np.random.default_rng(0).integers(0, 9, (5_000, 2)).astype(float)
    original = make(values)
    expected = original.gram(None, np.zeros(2))  # Which takes the addresses.
    derived = derive(original)
    del original
    gc.collect()
    reused = [np.full(size, np.nan) for size in (5_000, 10_000) for _ in range(20)]
    np.testing.assert_array_equal(derived.gram(None, np.zeros(2)), expected)
    assert reused
