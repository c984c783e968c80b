"""Results as versioned JSON. Loading builds only the classes listed here, and never runs anything."""

from __future__ import annotations

import base64
import dataclasses
import hashlib
import json
import math
from typing import Any

import numpy as np
import pyarrow as pa

from ..design.expressions import Expression
from ..design.terms import Design, Part
from ..errors import SubdataError
from ..files import PathLike, read_text
from ..kernels.families import Family
from ..version import __version__
from .debiased_fit import DebiasedFit
from .estimates import Estimates
from .fit import Fit
from .glm_fit import GlmFit
from .jackknife_result import GroupEstimates, JackknifeResult
from .penalized_fit import PathSummary, PenalizedFit
from .result import Result
from .score_result import ScoreTest
from .subdata_fit import SubdataFit

FORMAT = "spark_subdata"
# Renaming or removing a field of these classes changes the format: raise this, and migrate in from_json.
FORMAT_VERSION = 1
_CLASSES = {
    each.__name__: each
    for each in (
        Fit, SubdataFit, GlmFit, PenalizedFit, DebiasedFit, ScoreTest, JackknifeResult,
        Design, Part, Expression, Estimates, Family, PathSummary, GroupEstimates,
    )
}  # fmt: skip
_MAX_LISTED = 1_000
_DTYPES = {"f": "<f8", "i": "<i8"}


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if isinstance(value, list):
        return [_encode(each) for each in value]
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value))}
    if isinstance(value, np.ndarray):
        flat = value.astype(_DTYPES[value.dtype.kind]).ravel()
        content = _encode(flat.tolist()) if flat.size <= _MAX_LISTED else base64.b64encode(flat.tobytes()).decode()
        return {"array": content, "kind": value.dtype.kind, "shape": list(value.shape)}
    if isinstance(value, pa.Table):
        with pa.ipc.new_stream(stream := pa.BufferOutputStream(), value.schema) as writer:
            writer.write_table(value.combine_chunks())
        return {"arrow": base64.b64encode(stream.getvalue()).decode()}
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if not field.name.startswith("_")]
        return {"class": type(value).__name__, "fields": {name: _encode(getattr(value, name)) for name in names}}
    return value


def _decode(value: Any) -> Any:
    match value:
        case list():
            return [_decode(each) for each in value]
        case {"float": text}:
            return float(text)
        case {"tuple": items}:
            return tuple(_decode(items))
        case {"array": str(content), "kind": kind, "shape": shape}:
            return np.frombuffer(base64.b64decode(content), _DTYPES[kind]).reshape(shape).copy()
        case {"array": items, "kind": kind, "shape": shape}:
            return np.array(_decode(items), _DTYPES[kind]).reshape(shape)
        case {"arrow": content}:
            (table := pa.ipc.open_stream(base64.b64decode(content)).read_all()).validate(full=True)
            return table
        case dict():
            return _CLASSES[value["class"]](**{name: _decode(each) for name, each in value["fields"].items()})
    return value


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def to_json(result: Result) -> str:
    content = _encode(result._complete())
    header = {"format": FORMAT, "version": FORMAT_VERSION, "written_by": __version__, "sha256": _digest(content)}
    return json.dumps(header | {"result": content}, allow_nan=False)


def from_json(text: str, name: str = "The model") -> Any:
    try:
        document = json.loads(text)
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise SubdataError(f"{name} was not saved by spark_subdata. Give the path that was passed to save().")
        if document["version"] > FORMAT_VERSION:
            raise SubdataError(
                f"{name} has format version {document['version']}, newer than this release reads "
                f"({FORMAT_VERSION}). Upgrade spark_subdata."
            )
        if _digest(document["result"]) != document["sha256"]:
            raise ValueError("its checksum does not match")
        if not isinstance(result := _decode(document["result"]), Result):
            raise ValueError("it holds no result")
    except SubdataError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, pa.ArrowException) as error:
        raise SubdataError(f"{name} is damaged ({error}). Save it again, or restore a copy.") from None
    return result


def load(path: PathLike) -> Any:
    """Open what ``save`` wrote, or a job's output folder, from any path that pyarrow or Spark can reach."""
    return from_json(read_text(path, "model.json"), repr(str(path)))
