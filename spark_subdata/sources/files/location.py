"""A place in a file system."""

from __future__ import annotations

import os
import posixpath
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from pyarrow import fs

from ...redaction import without_secrets
from .stores import ArrowStore, Store

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


@dataclass(frozen=True, repr=False)
class Location:
    store: Store
    path: str  # As the store spells it.
    uri: str  # As Spark does.
    # The session to go through, where only Spark has access.
    only_through: SparkSession | None = None
    # Whether it came with keys or an endpoint, which Spark does not get.
    has_own_access: bool = False

    def __str__(self) -> str:
        return self.path if self.is_local else without_secrets(self.uri)

    def __repr__(self) -> str:
        return repr(str(self))

    def __truediv__(self, name: str) -> Location:
        return self.at(posixpath.join(self.path, name))

    def at(self, path: str) -> Location:
        """Another path of the same store. The two spellings differ only in how they start."""
        shared = len(os.path.commonprefix([self.path, path]))  # noqa: RUF071  Characters are what is counted.
        kept = len(self.uri) - len(self.path) + shared
        return replace(self, path=path, uri=self.uri[:kept] + path[shared:])

    @property
    def name(self) -> str:
        return posixpath.basename(self.path)

    @property
    def parent(self) -> Location:
        return self.at(posixpath.dirname(self.path))

    @property
    def ancestors(self) -> list[Location]:
        """The nearest first, up to a bucket or a folder of the root."""
        parent = self.parent
        return [parent, *parent.ancestors] if parent.name else []

    def hidden_sibling(self, suffix: str) -> Location:
        """The leading underscore hides it from Spark and from sd.parquet."""
        return self.parent / f"_{self.name.replace('=', '-')}.{suffix}"

    @property
    def info(self) -> fs.FileInfo:
        return self.store.info(self.path)

    @property
    def exists(self) -> bool:
        return self.info.type != fs.FileType.NotFound

    @property
    def is_folder(self) -> bool:
        return self.info.type == fs.FileType.Directory

    @property
    def is_local(self) -> bool:
        return isinstance(self.store, ArrowStore) and self.store.is_local

    def entries(self, recursive: bool = False) -> list[fs.FileInfo]:
        """What the folder holds, in order of path."""
        return sorted(self.store.entries(self.path, recursive), key=lambda entry: entry.path)

    def read_bytes(self) -> bytes:
        with self.store.open(self.path) as file:
            return file.read()
