"""Work that is refused for its size."""

import numpy as np
import pandas as pd
import pytest

import spark_subdata as sd
from spark_subdata.design.syntax.formula import parse_formula
from spark_subdata.engine.blocks.blocking import plan_blocks
from spark_subdata.engine.dataset import Dataset
from spark_subdata.sources.memory import MemorySource
from tests.tables import linear_frame


class HugeSource(MemorySource):
    """It claims 100 million rows, and none may be read."""

    def count(self):
        return 100_000_000

    def read(self, read, task):
        pytest.fail("a row was read")


@pytest.fixture
def huge():
    return HugeSource(linear_frame(10, 300))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: sd.iboss(data, "y ~ .", k=10**6), "limit of 20,000,000 values"),
        (
            lambda data: sd.debiased(data, "y ~ .", blocks=10, pilot="lasso"),
            r"limit of 512 MB for a block. Pass blocks=473",
        ),
        (lambda data: sd.debiased(data, "y ~ .", blocks=10**6), "limit of 100,000"),
        (lambda data: sd.debiased(data, "y ~ .", bootstrap=10**6), "draws would exceed 256 MB"),
        (lambda data: sd.glm(data, "y ~ .", combine="weighted", blocks=2000), "1,391 MB to the driver"),
        (lambda data: sd.jackknife(data, sd.stats.mean("y"), size=10**8), "size is above the limit"),
    ],
)
def test_work_past_a_limit_is_refused_before_a_row_is_read(huge, call, message):
    with pytest.raises(sd.SubdataError, match=message):
        call(huge)


def test_default_blocks_are_small_unless_the_driver_could_not_take_their_results(huge):
    dataset = Dataset(huge, parse_formula("y ~ .", huge.schema), missing="drop").freeze()
    counts = [plan_blocks(dataset, None, None, 0, result_bytes).count for result_bytes in (1, 1 << 20, 1 << 30)]
    assert counts == [1_488, 700, 473]


def test_too_many_terms_or_levels_are_refused():
    frame = pd.DataFrame({"y": np.arange(9000.0), "a": np.arange(9000) % 149, "b": np.arange(9000) % 151})
    with pytest.raises(sd.SubdataError, match="22,498 terms, above the limit of 20,000"):
        sd.penalized(frame, "y ~ C(a) * C(b)")
    with pytest.raises(sd.SubdataError, match="limit of 4,000"):
        sd.glm(frame.assign(a=frame["a"] % 30), "y ~ C(a) * C(b)")
    with pytest.raises(sd.SubdataError, match="more than 2,000 distinct values"):
        sd.glm(frame.assign(a=frame.index % 2001), "y ~ C(a)")
