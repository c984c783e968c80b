"""Summaries that only several tasks or buckets would merge give what one gives."""

import numpy as np
import pyarrow as pa
import pytest

import spark_subdata as sd
from tests.laws.models import table
from tests.tables import on_threads, write_parts

ROWS = table(0, 30_000).assign(rare=lambda rows: 1.0 * (rows["event"] * rows["id"] % 211 == 1))
CALLS = {
    "tall blocks": lambda data: sd.debiased(data, "amount ~ x + z + w", blocks=3, bootstrap=0),
    "rare events": lambda data: sd.penalized(data, "rare ~ x + z + w", family="binomial", lam=1e-4),
    "sparse terms": lambda data: sd.penalized(data, "event ~ x:h", family="binomial", lam=1e-3),
    "clustered groups": lambda data: sd.jackknife(data, sd.stats.mean("x"), by="g", cluster="unit"),
}


@pytest.mark.parametrize("name", CALLS)
def test_several_tasks_give_the_result_of_one(tmp_path, thresholds, name):
    thresholds(expanded_block_values=1)
    expected = CALLS[name](ROWS)
    thresholds(min_task_values=1, bucket_bytes=200_000)
    data = on_threads(write_parts(ROWS, tmp_path / "t", 4))
    data.runner.cores = 4
    fit = CALLS[name](data)
    assert fit.explain().split("Passes")[0].split("Plan")[1] == expected.explain().split("Passes")[0].split("Plan")[1]
    np.testing.assert_allclose(fit.table.iloc[:, :2], expected.table.iloc[:, :2], rtol=1e-5)


def test_a_chain_of_singletons_is_dropped_in_buckets_too(thresholds):
    """Each row of the chain is left alone in a level once the one before it has gone."""
    chain = ROWS[:6].assign(unit=[100, 101, 101, 102, 102, 0], year=[10, 10, 11, 11, 12, 12])
    rows = pa.concat_tables(pa.Table.from_pandas(each, preserve_index=False) for each in (ROWS[:500], chain))
    expected = sd.glm(ROWS[:500], "amount ~ x | unit + year")
    thresholds(few_levels=0)
    fit = sd.glm(rows, "amount ~ x | unit + year")
    assert fit.n_singletons == 6
    np.testing.assert_allclose(fit.table, expected.table, rtol=1e-7)


def test_a_table_with_a_struct_takes_the_plans_of_a_plain_one(tmp_path, thresholds):
    thresholds(min_grouped_rows=0, probed_rows=2_000)
    plain = pa.Table.from_pandas(ROWS, preserve_index=False)
    nested = plain.append_column("box", pa.array([{"a": 1}] * len(plain)))
    stored = [on_threads(write_parts(each, tmp_path / str(i), 2)) for i, each in enumerate((plain, nested))]
    for options in ({}, {"combine": "weighted", "blocks": "stored"}):
        expected, fit = (sd.glm(data, "event ~ g", family="binomial", **options) for data in stored)
        assert fit.passes == expected.passes and fit.table.equals(expected.table)
    with pytest.raises(sd.SubdataError, match="holds the table"):
        fit.save(tmp_path / "1" / "part-0000.parquet")
