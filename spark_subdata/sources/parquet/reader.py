"""A task's reading of its row groups."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ...design.columns.kinds import UNUSABLE, is_text
from ...design.columns.layouts import in_plain_layout
from ...engine.source import Batch
from ...errors import SubdataError, first_line
from ..filters.conditions import Condition
from .columns import StoredFields, conformed, has_nested_keys, without_keys
from .schemas import plain_type
from .snapshot import RowGroup
from .stored_file import StoredFile, open_file

_CODED_STRINGS = pa.dictionary(pa.int32(), pa.string())
# Up to this length, copying a batch costs less than Python's work on one more.
SHORT_BATCH_ROWS = 32_768


@dataclass(frozen=True)
class Reader:
    """A reader of some keyed columns, in batches of at most ``batch_rows``."""

    columns: list[pa.Field]
    batch_rows: int
    condition: Condition | None = None
    # Those that only the condition needs.
    filter_columns: tuple[pa.Field, ...] = ()
    as_codes: tuple[str, ...] = ()

    def batches(self, row_groups: list[RowGroup]) -> Iterator[Batch]:
        """The table's rows among those of the row groups."""
        for _, of_file in itertools.groupby(row_groups, lambda group: group.file.location.uri):
            groups = list(of_file)
            file = groups[0].file
            with open_file(file, groups[0].stamp) as stored:
                wanted = to_filter = _Projection(groups, stored, self.columns, self.as_codes)
                if self.filter_columns:
                    to_filter = _Projection(groups, stored, [*self.columns, *self.filter_columns], self.as_codes)
                for group in groups:
                    yield from self._kept_rows(group, to_filter if group.needs_filter else wanted)

    def _kept_rows(self, group: RowGroup, projection: "_Projection") -> Iterator[Batch]:
        is_live = ~group.deletions.mask(group.rows) if group.deletions else None
        start = 0
        for data in projection.batches(group, self.batch_rows):
            end = start + data.num_rows
            is_kept = None if is_live is None else is_live[start:end]
            if self.condition and group.needs_filter:
                is_kept = self.condition.mask(data) if is_kept is None else is_kept & self.condition.mask(data)
                data = data.select(range(len(self.columns)))
            if is_kept is None or is_kept.all():
                yield Batch(data, group.first + start, group.stored)
            elif is_kept.any():
                yield Batch(data.filter(pa.array(is_kept)), group.first + start, group.stored, np.flatnonzero(is_kept))
            start = end


def joined(batches: Iterator[Batch], rows: int, keeps_blocks_apart: bool) -> Iterator[Batch]:
    """The batches, with the short ones of small row groups and files joined up to this many rows."""
    held: list[Batch] = []
    held_rows = 0
    for batch in batches:
        length = batch.data.num_rows
        is_long = length > min(rows // 2, SHORT_BATCH_ROWS)
        starts_block = keeps_blocks_apart and held and batch.stored != held[0].stored
        if is_long or starts_block or held_rows + length > rows:
            yield from Batch.join(held)
            held, held_rows = [], 0
        if is_long:
            yield batch
        else:
            held.append(batch)
            held_rows += length
    yield from Batch.join(held)


class _Projection:
    """How one file gives the table's columns."""

    def __init__(
        self, groups: list[RowGroup], stored: StoredFile, columns: list[pa.Field], as_codes: tuple[str, ...]
    ) -> None:
        self._file = file = groups[0].file
        self._stored = stored
        fields = StoredFields(stored.schema)
        self._found = [None if each.name in file.partition else fields.find(each) for each in columns]
        self._columns = list(columns)
        coded = set()
        for i, (column, found) in enumerate(zip(columns, self._found)):
            if column.name in as_codes and found and is_text(column.type) and is_text(plain_type(found.type)):
                self._columns[i] = column.with_type(_CODED_STRINGS)
                coded.add(found.name)
        self._reader = stored.reader_of_codes(sorted(coded), [group.index for group in groups])
        self._schema = pa.schema([without_keys(each) if each.type.num_fields else each for each in self._columns])
        self._stored_names = list(dict.fromkeys(found.name for found in self._found if found))
        self._may_be_as_stored = self._stored_names == self._schema.names and not (
            stored.calendar.is_old or any(map(has_nested_keys, columns))
        )

    def batches(self, group: RowGroup, rows: int) -> Iterator[pa.RecordBatch]:
        if not self._stored_names:
            yield from (self._conformed(None, min(rows, group.rows - start)) for start in range(0, group.rows, rows))
            return
        done = 0
        for data in self._reader.iter_batches(rows, [group.index], self._stored_names, use_threads=False):
            is_as_stored = self._may_be_as_stored and data.schema.equals(self._schema)
            yield data if is_as_stored else self._conformed(data, data.num_rows)
            done += data.num_rows
        if done < group.rows:
            raise OSError("a row group ends early")

    def _conformed(self, data: pa.RecordBatch | None, rows: int) -> pa.RecordBatch:
        arrays = []
        for column, plain, found in zip(self._columns, self._schema, self._found):
            if column.name in self._file.partition:
                arrays.append(pa.repeat(self._file.partition[column.name], rows))
            elif data is None or found is None:
                arrays.append(pa.nulls(rows, plain.type))
            else:
                arrays.append(self._in_table_type(data.column(found.name), found, column))
        return pa.RecordBatch.from_arrays(arrays, schema=self._schema)

    def _in_table_type(self, array: pa.Array, found: pa.Field, column: pa.Field) -> pa.Array:
        try:
            is_as_meant = array.type == found.type or pa.types.is_dictionary(array.type)
            as_meant = array if is_as_meant else array.cast(found.type)
            return conformed(in_plain_layout(as_meant), column, self._stored.calendar)
        except pa.ArrowException as error:
            is_not_text = "Invalid UTF8" in str(error)
            remedy = "Leave it out, or unset spark.sql.parquet.binaryAsString" if is_not_text else "Rewrite the file"
            raise SubdataError(
                (column.metadata or {}).get(UNUSABLE, b"").decode()
                or f"Column {column.name!r} of {self._file.location!r} does not fit the table's type, {column.type} "
                f"({first_line(error)}). {remedy}."
            ) from None
