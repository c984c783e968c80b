"""Arrow tables in the layouts whose rows pyarrow can take and filter."""

import contextlib
from collections.abc import Callable

import pyarrow as pa
import pyarrow.compute as pc

from .marks import declaring


def plain_layouts(table: pa.Table) -> pa.Table:
    """The table without views or runs, and with one dictionary for each column. Ordered levels are declared."""
    for i, field in enumerate(table.schema):
        column = table.column(i)
        if plain_layout(field.type) != field.type:
            with contextlib.suppress(pa.ArrowException):  # It is then refused by its type, if it is used.
                column = pa.chunked_array(list(map(in_plain_layout, column.chunks)), plain_layout(field.type))
                field = field.with_type(column.type)
                table = table.set_column(i, field, column)
        if pa.types.is_dictionary(field.type) and not _has_one_dictionary(column):
            column = _with_one_dictionary(column)
            field = field.with_type(column.type)
            table = table.set_column(i, field, column)
        if pa.types.is_dictionary(field.type) and field.type.ordered and column.num_chunks and not field.metadata:
            table = table.set_column(i, field.with_metadata(declaring(column.chunk(0).dictionary)), column)
    return table


def _has_one_dictionary(column: pa.ChunkedArray) -> bool:
    return all(chunk.dictionary.equals(column.chunk(0).dictionary) for chunk in column.chunks[1:])


def _with_one_dictionary(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Arrow's own unification fails where the codes are too narrow for all entries, or an entry is null."""
    entries = pa.concat_arrays([chunk.dictionary for chunk in column.chunks]).drop_null().unique()
    chunks = [
        pa.DictionaryArray.from_arrays(
            pc.index_in(chunk.dictionary, entries).take(chunk.indices), entries, ordered=column.type.ordered
        )
        for chunk in column.chunks
    ]
    return pa.chunked_array(chunks)


def plain_layout(arrow_type: pa.DataType) -> pa.DataType:
    kind = str(arrow_type).partition("<")[0]  # By name, since older pyarrow lacks some.
    match kind:
        case "string_view":
            return pa.large_string()
        case "binary_view":
            return pa.large_binary()
        case "run_end_encoded":
            return plain_layout(arrow_type.value_type)
        case "dictionary":
            return pa.dictionary(arrow_type.index_type, plain_layout(arrow_type.value_type), arrow_type.ordered)
        case "struct":
            return pa.struct([child.with_type(plain_layout(child.type)) for child in arrow_type])
        case "list" | "large_list" | "list_view" | "large_list_view":
            of_entries = plain_layout(arrow_type.value_type)
            is_plain = of_entries == arrow_type.value_type and not kind.endswith("view")
            return arrow_type if is_plain else pa.large_list(of_entries)
    return arrow_type


def in_plain_layout(array: pa.Array) -> pa.Array:
    if plain_layout(array.type) == array.type:
        return array
    if pa.types.is_run_end_encoded(array.type):
        array = pc.run_end_decode(array)
    target = plain_layout(array.type)
    return pa.array(array.to_pylist(), target) if "list_view" in str(array.type) else array.cast(target)


def with_every_field(field: pa.Field, change: Callable[[pa.Field], pa.Field]) -> pa.Field:
    """Apply ``change`` to the field and to all that are nested in it."""
    nested = field.type
    if pa.types.is_struct(nested):
        nested = pa.struct([with_every_field(child, change) for child in nested])
    elif pa.types.is_map(nested):
        nested = pa.map_(with_every_field(nested.key_field, change), with_every_field(nested.item_field, change))
    elif pa.types.is_list(nested):
        nested = pa.list_(with_every_field(nested.value_field, change))
    elif pa.types.is_large_list(nested):
        nested = pa.large_list(with_every_field(nested.value_field, change))
    elif pa.types.is_fixed_size_list(nested):
        nested = pa.list_(with_every_field(nested.value_field, change), nested.list_size)
    return change(field.with_type(nested))
