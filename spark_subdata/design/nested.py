"""A struct's fields as columns, named by their path with dots."""

from collections.abc import Iterator, Sequence

import pyarrow as pa

from .columns import is_ml_vector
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
    """The schema with a column for each, and their paths. A column of the same name goes first."""
    paths: dict[str, Path] = {}
    extended = schema
    for field in schema:
        for path, arrow_type in _fields_within(field, (field.name,)):
            name = ".".join(path)
            if not extended.get_all_field_indices(name):
                paths[name] = path
                extended = extended.append(pa.field(name, arrow_type, metadata={NOT_IN_DOT: b""}))
    return extended, paths


def picked(batch: pa.RecordBatch, paths: Sequence[Path], names: Sequence[str]) -> pa.RecordBatch:
    """A field is null wherever a struct around it is."""
    arrays = []
    for column, *steps in paths:
        array = batch.column(column)
        for step in steps:
            array = array.flatten()[array.type.get_field_index(step)]
        arrays.append(array)
    return pa.record_batch(arrays, list(names)) if arrays else batch
