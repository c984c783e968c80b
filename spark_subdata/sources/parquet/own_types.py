"""Copied columns in the types that their files gave them, such as a pandas categorical's."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from .schemas import plain_type
from .snapshot import Snapshot
from .stored_file import open_file

_EXTENSION_NOTES = b"ARROW:extension:"


class OwnTypes(NamedTuple):
    """The reader gives each column in one plain layout. These are the columns that all files hold in another."""

    fields: Mapping[str, pa.Field]
    # The declared levels of each that is an ordered dictionary.
    orders: Mapping[str, pa.Array]

    @classmethod
    def of(cls, snapshot: Snapshot, table: pa.Schema) -> OwnTypes:
        fields = {}
        for column in table:
            stored = [schema.field(column.name) for _, schema in snapshot.stored_schemas if column.name in schema.names]
            if len({each.type for each in stored}) == 1 and plain_type(stored[0].type) == column.type:
                notes = {
                    key: note for key, note in (stored[0].metadata or {}).items() if key.startswith(_EXTENSION_NOTES)
                }
                if not column.type.num_fields and (notes or stored[0].type != column.type):
                    fields[column.name] = pa.field(column.name, stored[0].type, metadata=notes or None)
        ordered = [name for name, own in fields.items() if getattr(own.type, "ordered", False)]
        orders = _first_dictionaries(snapshot, ordered) if ordered else {}
        return cls({name: own for name, own in fields.items() if name in orders or name not in ordered}, orders)

    def without(self, names: list[str]) -> OwnTypes:
        return self._replace(fields={name: own for name, own in self.fields.items() if name not in names})

    def restored(self, rows: pa.Table) -> pa.Table:
        for i, name in enumerate(rows.column_names):
            if own := self.fields.get(name):
                with contextlib.suppress(pa.ArrowException):  # Rows of many files may have more levels than codes.
                    chunks = [self._in_type(chunk, own) for chunk in rows.column(i).chunks]
                    rows = rows.set_column(i, own, pa.chunked_array(chunks, own.type))
        return rows

    def _in_type(self, array: pa.Array, own: pa.Field) -> pa.Array:
        if not pa.types.is_dictionary(own.type):
            return array.cast(own.type)
        values = array.cast(own.type.value_type)
        entries = pa.concat_arrays([self.orders.get(own.name, values[:0]), values.drop_null()]).unique()
        codes = pc.index_in(values, entries).cast(own.type.index_type)
        return pa.DictionaryArray.from_arrays(codes, entries, ordered=own.type.ordered)


def _first_dictionaries(snapshot: Snapshot, names: list[str]) -> dict[str, pa.Array]:
    for group in snapshot.row_groups[:1]:
        with open_file(group.file, group.stamp) as stored:
            present = [name for name in names if name in stored.schema.names]
            first = next(stored.reader.iter_batches(1, [group.index], present))
            return {name: first.column(name).dictionary for name in present}
    return {}
