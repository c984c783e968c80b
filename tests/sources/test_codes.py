"""Strings that are read as dictionary codes give what plain strings give."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import spark_subdata as sd
from spark_subdata.design.columns.identities import category_hashes
from spark_subdata.engine.source import Read
from tests.tables import linear_frame, on_threads, write_parts

pytestmark = pytest.mark.oldest

FRAME = linear_frame(900, 1).assign(g=np.random.default_rng(0).choice(["a", "b", "é", None], 900), id=np.arange(900))
FRAME.loc[:299, "g"] = FRAME["g"][:300].replace("a", "only here")


@pytest.fixture
def folder(tmp_path):
    """Each file holds its strings in another way, and one has a level that no row has."""
    table = pa.Table.from_pandas(FRAME, preserve_index=False)
    unused = pa.array(FRAME["g"][600:].astype("category").cat.add_categories("unused"))
    pq.write_table(table[:300], tmp_path / "a.parquet", row_group_size=70)
    large = table["g"][300:600].cast(pa.large_string())
    pq.write_table(table[300:600].set_column(2, "g", large), tmp_path / "b.parquet", use_dictionary=False)
    pq.write_table(table[600:].set_column(2, "g", unused), tmp_path / "c.parquet")
    return tmp_path


def test_tasks_get_codes_from_every_file(folder):
    def types(partition, batches):
        return ((batch.stored, batch.data.column(0).type) for batch in batches)

    found = on_threads(folder).read(Read(["g"], 1000, whole_blocks=True, as_codes=("g",)), types).collect()
    assert {stored for stored, arrow_type in found if pa.types.is_dictionary(arrow_type)} == {0, 1, 2}


@pytest.mark.parametrize(("whole_blocks", "lengths"), [(False, [240, 240, 120]), (True, [180, 240, 60, 120])])
def test_small_row_groups_and_files_are_joined(tmp_path, whole_blocks, lengths):
    write_parts(FRAME[:600], tmp_path / "t", [180, 480], 60)

    def described(partition, batches):
        return ((0, (batch.positions, np.broadcast_to(batch.stored, batch.data.num_rows))) for batch in batches)

    source = on_threads(tmp_path / "t")
    source.runner.cores = 1
    positions, files = zip(*(each for _, each in source.read(Read(["g"], 256, whole_blocks), described).collect()))
    assert list(map(len, positions)) == lengths and list(np.concatenate(positions)) == list(range(600))
    assert list(np.bincount(np.concatenate(files))) == [180, 300, 120]


def test_fits_and_rows_equal_those_from_strings(folder):
    fit, expected = (sd.glm(data, "y ~ x1 * g") for data in (on_threads(folder), FRAME))
    assert (list(fit.table.index), fit.n_dropped) == (list(expected.table.index), expected.n_dropped)
    np.testing.assert_allclose(fit.table, expected.table)
    rows, expected = (sd.select(data, ["x1", "g"], k=40, key="id") for data in (on_threads(folder), FRAME))
    assert rows.equals(expected.reset_index(drop=True))


def test_the_checksum_is_that_of_the_values():
    strings = pa.array(FRAME["g"])
    assert category_hashes(strings.dictionary_encode()[5:]).sum() == category_hashes(strings[5:]).sum()
    assert category_hashes(strings.dictionary_encode()[5:]).sum() != category_hashes(strings[:-5]).sum()
