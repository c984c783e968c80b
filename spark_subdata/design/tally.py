"""What a pass saw."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

from ..errors import NoRowsError, listing

CHECKSUM_MODULUS = 2**64


@dataclass
class Tally:
    """Two passes over the same table agree on this, in whatever order they read it."""

    rows: int = 0
    dropped: int = 0
    checksum: int = 0
    missing: Counter[str] = field(default_factory=Counter)
    # Of the first half's responses, in a pass that halves the rows. This one does depend on their order.
    half_checksum: int = field(default=0, compare=False)

    @property
    def rows_read(self) -> int:
        return self.rows + self.dropped

    def merge(self, other: Tally) -> None:
        self.rows += other.rows
        self.dropped += other.dropped
        self.checksum = (self.checksum + other.checksum) % CHECKSUM_MODULUS
        self.missing.update(other.missing)
        self.half_checksum = (self.half_checksum + other.half_checksum) % CHECKSUM_MODULUS

    def require_rows(self) -> None:
        """Refuse a table in which no row is usable."""
        if self.rows_read == 0:
            raise NoRowsError("There are no usable rows: the table is empty. Check its path and filters.")
        if self.rows == 0:
            raise NoRowsError(
                f"There are no usable rows: each lacks a value in {self._worst_columns()}. "
                "Fill or leave out those columns."
            )

    def doubts(self) -> list[str]:
        """The warning about dropped rows, if there were any."""
        if not self.dropped:
            return []
        return [f"Dropped {self.dropped:,} of {self.rows_read:,} rows with a missing value in {self._worst_columns()}."]

    def _worst_columns(self) -> str:
        names = sorted(self.missing, key=lambda name: (-self.missing[name], name))
        return listing(names)
