"""Paths as users write them."""

from __future__ import annotations

import contextlib
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import parse_qsl, quote, unquote

import pyarrow as pa
from pyarrow import fs

from ...engine.runners.session import active_session
from ...errors import SubdataError, first_line
from ...redaction import KEYS_IN_URI
from .connect import ConnectStore
from .hadoop import HadoopStore, hadoop_settings
from .location import Location
from .options import OBJECT_STORE_SCHEMES, Access, StorageOptions
from .stores import ArrowStore, Store

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

PathLike = str | os.PathLike[str]

# A scheme has two letters or more, unlike a Windows drive.
_URI = re.compile(r"(?P<root>[A-Za-z][A-Za-z0-9+.-]+:(//[^/]*|(?=/)))(?P<path>.*)", re.DOTALL)
# pyarrow takes options there, as in s3://bucket/key?region=eu-west-1.
_QUERY = re.compile(r"\?\w+=([^/]*(//[^/]*)?|.*&.*)$")
_SCHEME_ALIASES = {"s3a://": "s3://", "s3n://": "s3://"}
# Databricks shows these on every node as local folders.
_DATABRICKS_MOUNTS = {"dbfs:/Volumes/": "/Volumes/", "dbfs:/": "/dbfs/"}
# Under these, a cluster mounts storage that the driver's own disk may know nothing of.
_MOUNT_FOLDERS = ("/Volumes", "/mnt")


class UnreachableError(SubdataError):
    """pyarrow has no access to a path, and there is no Spark to go through."""


def path_text(path: object) -> str:
    """Anything but a path is refused."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise SubdataError(f"A path must be text or a pathlib.Path, and not empty. This is {path!r}.")
    return os.fspath(path)


def split_query(text: str) -> tuple[str, str]:
    """A path, and any of pyarrow's options at its end."""
    query = _QUERY.search(text) if _URI.match(text) else None
    return (text[: query.start()], query[0]) if query else (text, "")


def resolve(
    path: PathLike, storage_options: StorageOptions | None = None, spark: SparkSession | None = None
) -> Location:
    """Find a path's location. What pyarrow cannot reach goes through ``spark``, or else the active session."""
    text = path_text(path)
    session = active_session(spark)
    if not _URI.match(text):
        local = _on_this_machine(text)
        is_clusters = session is not None and text.startswith("/") and _is_on_the_cluster(local.path, session)
        return _through_spark("", local.path, session) if session and is_clusters else local
    if text.partition(":")[0] not in OBJECT_STORE_SCHEMES:
        storage_options = None  # A job's options are for whichever of its paths can use them.
    try:
        return _by_pyarrow(text, storage_options)
    except (pa.ArrowException, OSError) as error:
        cause = first_line(error)
        if storage_options:
            raise SubdataError(f"Cannot reach {text!r} ({cause}). Check the storage_options.") from None
        if session is None:
            raise UnreachableError(
                f"pyarrow cannot reach {text!r} ({cause}). Pass storage_options=, or start a SparkSession that can."
            ) from None
    parts = _URI.match(text)
    assert parts is not None
    return _through_spark(parts["root"], parts["path"].rstrip("/") or "/", session)


def _on_this_machine(text: str) -> Location:
    path = Path(os.path.abspath(os.path.expanduser(text))).as_posix()
    uri = "file://" + path  # Spark would take a bare path to be on the cluster's file system.
    if "DATABRICKS_RUNTIME_VERSION" in os.environ:
        for spelling, mount in _DATABRICKS_MOUNTS.items():
            if path.startswith(mount):
                uri = spelling + path.removeprefix(mount)
    return Location(ArrowStore(fs.LocalFileSystem()), path, uri)


def _by_pyarrow(text: str, options: StorageOptions | None) -> Location:
    for spelling, mount in _DATABRICKS_MOUNTS.items():
        if text.startswith(spelling) and os.path.isdir(mount):  # Not every cluster mounts DBFS.
            return _on_this_machine(mount + text.removeprefix(spelling))
    if text.startswith("file:"):
        return _on_this_machine(fs.FileSystem.from_uri(_quoted(text.replace("file://localhost/", "file:///", 1)))[1])
    bare, query = split_query(text)
    if options:
        bare = KEYS_IN_URI.sub("", bare)
        filesystem, path = Access.of(bare, options).open(bare)
    else:
        for spelling, alias in _SCHEME_ALIASES.items():
            text = text.replace(spelling, alias, 1) if text.startswith(spelling) else text
        filesystem, path = fs.FileSystem.from_uri(_quoted(split_query(text)[0]) + query)
    filesystem.get_file_info(path.rstrip("/"))  # Missing credentials show only once something is asked.
    uri = KEYS_IN_URI.sub("", bare).rstrip("/")
    uri = uri if options else unquote(uri)
    has_own_access = bool(options or query or KEYS_IN_URI.search(bare))
    return Location(ArrowStore(filesystem), path.rstrip("/"), uri, has_own_access=has_own_access)


def _quoted(uri: str) -> str:
    with_safe_keys = KEYS_IN_URI.sub(lambda keys: keys[0].replace("/", "%2F"), uri)
    return quote(with_safe_keys, safe="/:@%=+&,")


def _has_jvm(spark: SparkSession) -> bool:
    with contextlib.suppress(Exception):
        return hadoop_settings(spark) is not None
    return False


def _through_spark(root: str, path: str, spark: SparkSession) -> Location:
    store: Store = HadoopStore(spark, root) if _has_jvm(spark) else ConnectStore(spark, root)
    return Location(store, path, root + path, only_through=spark)


def _is_on_the_cluster(path: str, spark: SparkSession) -> bool:
    """A bare path is the driver's own, unless Spark's default file system has more of it."""
    missing = [each for each in (Path(path), *Path(path).parents) if not os.path.lexists(each)]
    if not missing:
        return False
    first_missing = missing[-1]
    is_mount = bool({str(first_missing), str(first_missing.parent)} & set(_MOUNT_FOLDERS))
    with contextlib.suppress(OSError):
        if not _has_jvm(spark):
            return is_mount or ConnectStore(spark, "").info(path).type != fs.FileType.NotFound
        default = HadoopStore(spark, "")
        if default.scheme() != "file":
            is_databricks_mount = is_mount and default.scheme() == "dbfs"
            return is_databricks_mount or default.info(first_missing.as_posix()).type != fs.FileType.NotFound
    return False


def options_in_uri(text: str) -> StorageOptions:
    """The keys and options that an S3 path holds, for a library that would not find them there."""
    if not text.startswith(("s3://", *_SCHEME_ALIASES)):
        return {}
    options = dict(parse_qsl(split_query(text)[1].removeprefix("?")))
    if keys := KEYS_IN_URI.search(text):
        options["access_key"], _, options["secret_key"] = map(unquote, keys[0].removesuffix("@").partition(":"))
    return options
