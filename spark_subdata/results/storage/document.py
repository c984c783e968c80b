"""A saved result's file: its header, its checksum, and the errors of opening one."""

import hashlib
import json
from typing import Any

import pyarrow as pa

from ...errors import SubdataError
from ...sources.files.options import StorageOptions
from ...sources.files.paths import PathLike, resolve
from ...sources.files.text_files import read_text
from ...version import __version__
from .codec import decode, encode, is_result

FORMAT = "spark_subdata"
FORMAT_VERSION = 6
# What a job calls the saved result in its output folder.
MODEL_FILE = "model.json"


def _checksum(content: object) -> str:
    canonical = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical.encode()).hexdigest()


def to_json(result: object) -> str:
    """The text of the file that holds this result."""
    content = encode(result)
    header = {"format": FORMAT, "version": FORMAT_VERSION, "written_by": __version__, "sha256": _checksum(content)}
    return json.dumps(header | {"result": content}, allow_nan=False)


def from_json(text: str, name: str = "The model") -> Any:
    """The result that the text holds. Errors call the file ``name``."""
    try:
        return decode(_checked_content(json.loads(text), name))
    except SubdataError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, pa.ArrowException) as error:
        raise SubdataError(f"{name} is damaged ({error}). Save it again, or restore a copy.") from None


def _checked_content(document: object, name: str) -> dict[str, Any]:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise SubdataError(f"{name} was not saved by spark_subdata. Give the path that was passed to save().")
    if document["version"] > FORMAT_VERSION:
        raise SubdataError(
            f"{name} has format version {document['version']}, newer than this release reads "
            f"({FORMAT_VERSION}). Upgrade spark_subdata."
        )
    content = document["result"]
    if _checksum(content) != document["sha256"]:
        raise ValueError("its checksum does not match")
    if not is_result(content):
        raise ValueError("it holds no result")
    return content


def load(path: PathLike, *, storage_options: StorageOptions | None = None) -> Any:
    """Open a saved result, from this release or any earlier one.

    Args:
        path: What ``save`` wrote, or a job's output folder, on any path that pyarrow or Spark can reach.
        storage_options: The keys, region or endpoint of an object store.

    Returns:
        The result, of the class that was saved. It has no data, so ``margins`` and ``means`` need rows to be passed.

    Examples:
        >>> sd.glm(sd.datasets.flights(), "arr_delay ~ hour").save("fit.json")
        >>> sd.load("fit.json").formula
        'arr_delay ~ hour'
    """
    location = resolve(path, storage_options)
    return from_json(read_text(location, MODEL_FILE), repr(location))
