"""Grouping equal rows into cells, where they are few enough for that to pay."""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..design.columns.categories import as_text, dictionary_codes, level_values, take_decoded
from ..design.columns.kinds import numbers
from ..design.encoding.inputs import Inputs
from ..kernels.jit import contiguous
from ..kernels.keys.lookup import look_up_words
from ..kernels.keys.numbering import KeyTable, count_keys, with_room
from .progress import one_pass, purpose
from .scan import fold_partitions
from .source import Batch, GroupedRows, Read, Source

# Few rows are copied, so a batch can be larger than a scan's.
_BATCH_ROWS = 1 << 17
_BYTES_PER_VALUE = 16
_NULL_KEY = 0


def expected_cells(source: Source, inputs: Inputs, probed_rows: int) -> int | None:
    """Chao's estimate of the number of distinct rows, from the first ones. None if there are not so many at hand."""
    source.expect_reads(inputs.names, inputs.coded, scans=1, queries=1)
    first = source.first_rows(inputs.names, probed_rows)
    if first is None or len(first) < probed_rows:
        return None
    tally = CellTally(first.column_names, inputs.coded, len(first))
    tally.add_all(first)
    counts = tally.cells().counts
    once, twice = np.count_nonzero(counts == 1), np.count_nonzero(counts == 2)
    return int(len(counts) + once * (once - 1) // (2 * (twice + 1)))


@purpose("group equal rows")
def group_rows(source: Source, inputs: Inputs, expected: int, max_cells: int) -> GroupedRows | None:
    """The distinct rows, by one pass. None if they prove too many, at which each task stops reading."""
    if source.groups_by_itself():
        with one_pass(source.runner.spark):
            cells = source.grouped(inputs.names, max_cells)
    else:
        read = Read(inputs.names, _BATCH_ROWS, as_codes=inputs.coded)
        summarize = functools.partial(_group_partition, inputs, max_cells)
        tally = fold_partitions(source, read, summarize, _BYTES_PER_VALUE * expected * len(inputs.names))
        cells = None if tally.has_overflowed else tally.cells()
    return None if cells is None else _in_order(cells)


def _group_partition(inputs: Inputs, max_cells: int, batches: Iterator[Batch]) -> CellTally:
    tally = CellTally(inputs.names, inputs.coded, max_cells)
    for batch in batches:
        tally.add(batch.data)
        if tally.has_overflowed:
            break
    return tally


def _in_order(cells: GroupedRows) -> GroupedRows:
    """Sort the cells, so that nothing depends on the partitions or on which task ended first."""
    values = [level_values(as_text(*named)) for named in zip(_arrays(cells.rows), cells.rows.column_names)]
    names = list(map(str, range(len(values))))
    order = pc.sort_indices(pa.table(values, names), [(name, "ascending") for name in names]).to_numpy()
    return GroupedRows(cells.rows.take(order), cells.counts[order])


def _arrays(rows: pa.Table) -> list[pa.Array]:
    return [column.combine_chunks() for column in rows.columns]


class CellTally:
    """One row of each cell so far, as it was read, and how many rows it stands for."""

    def __init__(self, names: list[str], categorical: Collection[str], max_cells: int) -> None:
        self._settings = (names, categorical, max_cells)
        self._keys = [_LevelKeys() if name in categorical else _number_keys for name in names]
        self._table = KeyTable(len(names))
        self._counts = np.zeros(0, np.int64)
        self._max_cells = max_cells
        self._rows: list[pa.RecordBatch] = []
        self.has_overflowed = False

    def add(self, batch: pa.RecordBatch, copies: np.ndarray | None = None) -> None:
        columns = np.empty((len(self._keys), batch.num_rows), np.uint64)
        for keys_of, array, keys in zip(self._keys, batch.columns, columns):
            keys_of(array, keys)
        cells, openers = self._table.add(columns)
        self._counts = with_room(self._counts, len(self._table))
        count_keys(self._counts, cells, np.empty(0, np.int64) if copies is None else contiguous(copies))
        if len(self._table) > self._max_cells:
            self.has_overflowed = True
        elif len(openers):
            self._rows.append(take_decoded(batch, openers))

    def add_all(self, rows: pa.Table, copies: np.ndarray | None = None) -> None:
        self.add(pa.record_batch(_arrays(rows), rows.column_names), copies)

    def merge(self, other: CellTally) -> None:
        self.has_overflowed |= other.has_overflowed
        if other._rows and not self.has_overflowed:
            self.add_all(*other.cells())

    def cells(self) -> GroupedRows:
        return GroupedRows(pa.Table.from_batches(self._rows), self._counts[: len(self._table)].copy())

    def __reduce__(self) -> tuple:
        # The hash table is mostly empty, so only the cells travel.
        cells = self.cells() if self._rows and not self.has_overflowed else None
        return _restored, (self._settings, cells, self.has_overflowed)


def _restored(
    settings: tuple[list[str], Collection[str], int], cells: GroupedRows | None, has_overflowed: bool
) -> CellTally:
    tally = CellTally(*settings)
    tally.has_overflowed = has_overflowed
    if cells is not None:
        tally.add_all(cells.rows, cells.counts.copy())
    return tally


def _number_keys(array: pa.Array, out: np.ndarray) -> None:
    """The bits of the double that the model sees."""
    is_plain = pa.types.is_integer(array.type) and not array.null_count
    out.view(np.float64)[:] = array.to_numpy() if is_plain else numbers(array)


class _LevelKeys:
    """Numbers a column's values as they first appear, whatever each batch's own dictionary."""

    def __init__(self) -> None:
        self._key_of: dict[object, int] = {None: _NULL_KEY}
        self._dictionary: pa.Array | None = None
        self._entry_keys = np.empty(0, np.uint64)

    def __call__(self, array: pa.Array, out: np.ndarray) -> None:
        coded = array if pa.types.is_dictionary(array.type) else array.dictionary_encode()
        if self._dictionary is None or not coded.dictionary.equals(self._dictionary):
            self._dictionary = coded.dictionary
            values = (value if value == value else None for value in coded.dictionary.to_pylist())  # NaN is missing.
            keys = [self._key_of.setdefault(value, len(self._key_of)) for value in values]
            self._entry_keys = np.array([*keys, _NULL_KEY], np.uint64)
        look_up_words(self._entry_keys, dictionary_codes(coded), out)
