"""What is needed of a file system, and pyarrow's as one."""

import abc
import posixpath
from dataclasses import dataclass

import pyarrow as pa
from pyarrow import fs

# These have no folders to make or rename.
_OBJECT_STORES = ("s3", "gcs", "abfs")


class Store(abc.ABC):
    """A file system that can be read. Whatever fails is an ``OSError``."""

    @abc.abstractmethod
    def info(self, path: str) -> fs.FileInfo: ...

    @abc.abstractmethod
    def entries(self, folder: str, recursive: bool) -> list[fs.FileInfo]: ...

    @abc.abstractmethod
    def open(self, path: str) -> pa.NativeFile:
        """Open a file for random access."""


class WritableStore(Store):
    # Whether a file can be moved onto another. No other target of a move may exist.
    replaces_files = True

    @abc.abstractmethod
    def make_folder(self, path: str) -> None: ...

    @abc.abstractmethod
    def write(self, path: str, content: bytes) -> None:
        """Write a file, making its folder if need be."""

    @abc.abstractmethod
    def move(self, source: str, target: str) -> None: ...

    @abc.abstractmethod
    def remove(self, path: str) -> None:
        """A file, or a folder with all that it holds."""


@dataclass(frozen=True, repr=False)
class ArrowStore(WritableStore):
    """The only kind that tasks can use too. It travels to them with its keys."""

    filesystem: fs.FileSystem

    @property
    def is_local(self) -> bool:
        return self.filesystem.type_name == "local"

    @property
    def _is_object_store(self) -> bool:
        return self.filesystem.type_name in _OBJECT_STORES

    def info(self, path: str) -> fs.FileInfo:
        return self.filesystem.get_file_info(path)

    def entries(self, folder: str, recursive: bool) -> list[fs.FileInfo]:
        return self.filesystem.get_file_info(fs.FileSelector(folder, recursive=recursive))

    def open(self, path: str) -> pa.NativeFile:
        return self.filesystem.open_input_file(path)

    def create(self, path: str) -> pa.NativeFile:
        """A new file in a folder that exists."""
        return self.filesystem.open_output_stream(path, compression=None)

    def make_folder(self, path: str) -> None:
        if not self._is_object_store:
            self.filesystem.create_dir(path)

    def write(self, path: str, content: bytes) -> None:
        self.make_folder(posixpath.dirname(path))
        with self.create(path) as stream:
            stream.write(content)

    def move(self, source: str, target: str) -> None:
        if not (self._is_object_store and self._is_folder(source)):
            self.filesystem.move(source, target)
            return
        for entry in self.entries(source, recursive=True):
            if entry.is_file:
                self.filesystem.copy_file(entry.path, target + entry.path.removeprefix(source))
        self.filesystem.delete_dir(source)

    def remove(self, path: str) -> None:
        if self._is_folder(path):
            self.filesystem.delete_dir(path)
        else:
            self.filesystem.delete_file(path)

    def _is_folder(self, path: str) -> bool:
        return self.info(path).type == fs.FileType.Directory
