"""Arrow tables in the layouts whose rows pyarrow can take and filter."""

import contextlib

import pyarrow as pa
import pyarrow.compute as pc

from .marks import declaring


def plain_layouts(table: pa.Table) -> pa.Table:
    """Without views or runs. An ordered dictionary's levels are declared."""
    for i, field in enumerate(table.schema):
        column = table.column(i)
        if plain_layout(field.type) != field.type:
            with contextlib.suppress(pa.ArrowException):  # It is then refused by its type, if it is used.
                column = pa.chunked_array(list(map(in_plain_layout, column.chunks)), plain_layout(field.type))
                field = field.with_type(column.type)
                table = table.set_column(i, field, column)
        if pa.types.is_dictionary(field.type) and field.type.ordered and column.num_chunks and not field.metadata:
            table = table.set_column(i, field.with_metadata(declaring(column.chunk(0).dictionary)), column)
    return table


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
