"""A table as the row groups that it had when it was opened."""

from __future__ import annotations

import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from ...doubts import Doubt
from ...errors import SubdataError
from ..files.location import Location
from ..files.stamps import Stamp
from ..filters.conditions import Condition, Verdict
from ..filters.syntax import Filter
from .footers import Footer
from .stored_file import DataFile

# They travel to the tasks, where time matters more than the last byte.
_COMPRESSION_LEVEL = 1


@dataclass(frozen=True)
class Deletions:
    """The deleted rows among some consecutive ones, as the table's log has them, and their number."""

    packed: bytes
    count: int

    @classmethod
    def of(cls, is_deleted: np.ndarray) -> Deletions | None:
        """Pack these flags. Returns None if no row is deleted."""
        if not is_deleted.any():
            return None
        packed = zlib.compress(np.packbits(is_deleted).tobytes(), _COMPRESSION_LEVEL)
        return cls(packed, int(is_deleted.sum()))

    @classmethod
    def at(cls, positions: np.ndarray) -> Deletions | None:
        is_deleted = np.zeros(positions.max(initial=0) + 1, bool)
        is_deleted[positions] = True
        return cls.of(is_deleted)

    def mask(self, rows: int) -> np.ndarray:
        """Whether each of this many rows is deleted. Any past the known ones are not."""
        return np.unpackbits(np.frombuffer(zlib.decompress(self.packed), np.uint8), count=rows).view(bool)


@dataclass(frozen=True)
class RowGroup:
    file: DataFile
    stamp: Stamp
    index: int  # Within the file.
    rows: int  # With those that are deleted or fail the filter.
    first: int  # The position of its first row in the table.
    stored: int  # The number of its stored block.
    deletions: Deletions | None = None
    needs_filter: bool = False

    @property
    def is_whole(self) -> bool:
        return self.deletions is None and not self.needs_filter

    @property
    def live_rows(self) -> int:
        """The number of rows that are not deleted, before any filter."""
        return self.rows - (self.deletions.count if self.deletions else 0)


@dataclass(frozen=True)
class Snapshot:
    title: str
    schema: pa.Schema  # Keyed.
    row_groups: list[RowGroup]
    block_labels: list[str]
    condition: Condition | None = None
    where: Filter | None = None  # The text that the condition came from.
    doubts: list[Doubt] = field(default_factory=list)
    # All the table's files, with those that the filter rules out.
    locations: list[Location] = field(default_factory=list)
    # Each different schema that its files have, and the first file that has it.
    stored_schemas: list[tuple[Location, pa.Schema]] = field(default_factory=list)
    # Files that only their statistics rule out. No task opens them, so none would see them change.
    unread: list[tuple[DataFile, Stamp]] = field(default_factory=list)


def number_row_groups(
    files: list[DataFile], footers: list[Footer], verdicts: list[list[Verdict]], deleted: Iterable[Deletions | None]
) -> list[RowGroup]:
    """Number the row groups that may have rows of the table. Each file is a stored block."""
    row_groups = []
    position = 0
    for stored, (file, footer, of_file, deletions) in enumerate(zip(files, footers, verdicts, deleted)):
        is_deleted = deletions.mask(sum(footer.group_rows)) if deletions else np.zeros(0, bool)
        if deletions and is_deleted.sum() != deletions.count:
            raise SubdataError(f"The table deletes rows that {file.location!r} does not have. Restore the file.")
        start = 0
        for index, (rows, verdict) in enumerate(zip(footer.group_rows, of_file)):
            of_group = Deletions.of(is_deleted[start : start + rows])
            needs_filter = verdict is Verdict.UNKNOWN
            group = RowGroup(file, footer.stamp, index, rows, position + start, stored, of_group, needs_filter)
            if group.live_rows and verdict is not Verdict.NONE:
                row_groups.append(group)
            start += rows
        position += start
    return row_groups
