"""A struct's fields as columns, named by their path with dots."""

from collections.abc import Iterator, Sequence

import pyarrow as pa

from .as_text import spelt_out, text_field
from .kinds import UNUSABLE, is_ml_vector
from .marks import NOT_IN_DOT

Path = tuple[str, ...]


def _fields_within(field: pa.Field, path: Path) -> Iterator[tuple[Path, pa.DataType]]:
    if pa.types.is_struct(field.type) and not is_ml_vector(field.type):
        names = [child.name for child in field.type]
        for child in field.type:
            if names.count(child.name) == 1:
                yield (*path, child.name), child.type
                yield from _fields_within(child, (*path, child.name))


def with_nested_fields(schema: pa.Schema) -> tuple[pa.Schema, dict[str, Path]]:
    """The schema of what ``picked`` gives, with a column for each field, and the fields' paths.

    A column of the same name goes first.
    """
    paths: dict[str, Path] = {}
    extended = pa.schema(map(text_field, schema), schema.metadata)
    for field in schema:
        flaw = (field.metadata or {}).get(UNUSABLE)
        marks = {NOT_IN_DOT: b""} | ({UNUSABLE: flaw} if flaw else {})
        for path, arrow_type in _fields_within(field, (field.name,)):
            name = ".".join(path)
            if not extended.get_all_field_indices(name):
                paths[name] = path
                extended = extended.append(text_field(pa.field(name, arrow_type, metadata=marks)))
    return extended, paths


def picked(batch: pa.RecordBatch, paths: Sequence[Path], names: Sequence[str]) -> pa.RecordBatch:
    """Columns and fields as a model sees them. A field is null wherever a struct around it is."""
    arrays = []
    for column, *steps in paths:
        array = batch.column(column)
        for step in steps:
            array = array.flatten()[array.type.get_field_index(step)]
        arrays.append(spelt_out(array))
    return pa.record_batch(arrays, list(names)) if arrays else batch
