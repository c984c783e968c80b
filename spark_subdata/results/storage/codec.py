"""Values to JSON and back. Decoding builds only the registered records, and never runs anything."""

import base64
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ...doubts import CATEGORIES, Doubt, ValidityWarning

# A longer array is saved as base64, which is a third of the size.
_MAX_LISTED_VALUES = 1_000
_DTYPES = {"f": "<f8", "i": "<i8"}


@dataclass(frozen=True)
class SavedRecord:
    """How a class is saved. ``fields`` maps each name in the file to the attribute that holds its value."""

    tag: str
    kind: type
    fields: Mapping[str, str]
    # Takes the attributes as keywords, where the class itself does not.
    build: Callable[..., object] | None = None
    is_result: bool = False

    def read(self, saved: Mapping[str, Any]) -> object:
        attributes = {self.fields[name]: decode(value) for name, value in saved.items()}
        return (self.build or self.kind)(**attributes)


_BY_TAG: dict[str, SavedRecord] = {}
_BY_KIND: dict[type, SavedRecord] = {}


def register(records: Iterable[SavedRecord]) -> None:
    for record in records:
        _BY_TAG[record.tag] = record
        _BY_KIND[record.kind] = record


def is_result(content: Mapping[str, Any]) -> bool:
    """Whether encoded content is a whole result, and not a part of one."""
    return _BY_TAG[content["class"]].is_result


def encode(value: object) -> Any:
    """The value as what ``json.dumps`` takes, with no NaN or infinity left in it."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if isinstance(value, Doubt):
        return {"warning": str(value), "category": value.category.__name__}
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, list):
        return [encode(each) for each in value]
    if isinstance(value, tuple):
        return {"tuple": encode(list(value))}
    if isinstance(value, np.ndarray):
        return _encode_array(value)
    if isinstance(value, pa.Table):
        return _encode_table(value)
    record = next(_BY_KIND[kind] for kind in type(value).__mro__ if kind in _BY_KIND)
    fields = {name: encode(getattr(value, attribute)) for name, attribute in record.fields.items()}
    return {"class": record.tag, "fields": fields}


def _encode_array(array: np.ndarray) -> dict[str, Any]:
    flat = array.astype(_DTYPES[array.dtype.kind]).ravel()
    is_short = flat.size <= _MAX_LISTED_VALUES
    content = encode(flat.tolist()) if is_short else base64.b64encode(flat.tobytes()).decode()
    return {"array": content, "kind": array.dtype.kind, "shape": list(array.shape)}


def _encode_table(table: pa.Table) -> dict[str, Any]:
    stream = pa.BufferOutputStream()
    with pa.ipc.new_stream(stream, table.schema) as writer:
        writer.write_table(table.combine_chunks())
    return {"arrow": base64.b64encode(stream.getvalue()).decode()}


def decode(value: Any) -> Any:
    """The inverse of ``encode``."""
    match value:
        case list():
            return [decode(each) for each in value]
        case {"float": text}:
            return float(text)
        case {"warning": str(text), "category": category}:
            return Doubt(CATEGORIES.get(category, ValidityWarning), text)
        case {"tuple": items}:
            return tuple(decode(items))
        case {"array": str(content), "kind": kind, "shape": shape}:
            return np.frombuffer(base64.b64decode(content), _DTYPES[kind]).reshape(shape).copy()
        case {"array": items, "kind": kind, "shape": shape}:
            return np.array(decode(items), _DTYPES[kind]).reshape(shape)
        case {"arrow": content}:
            table = pa.ipc.open_stream(base64.b64decode(content)).read_all()
            table.validate(full=True)
            return table
        case dict():
            return _BY_TAG[value["class"]].read(value["fields"])
    return value
