"""What a pass saw."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

from ...doubts import Doubt, DroppedRowsWarning, InputWarning
from ...errors import INPUT_CHANGED, NoRowsError, SubdataError, listing

CHECKSUM_MODULUS = 2**64


@dataclass(eq=False)
class Tally:
    """Two passes over the same table agree on this, in whatever order they read it."""

    rows: int = 0
    dropped: int = 0
    # Sums over all rows: one for each column, and where it is needed one of whole rows.
    checksums: Counter[tuple[str, ...]] = field(default_factory=Counter)
    missing: Counter[str] = field(default_factory=Counter)
    # Of the first half's responses, in a pass that halves the rows. This one does depend on their order.
    half_checksum: int = 0

    @property
    def rows_read(self) -> int:
        return self.rows + self.dropped

    def merge(self, other: Tally) -> None:
        self.rows += other.rows
        self.dropped += other.dropped
        self.checksums.update(other.checksums)
        self.missing.update(other.missing)
        self.half_checksum = (self.half_checksum + other.half_checksum) % CHECKSUM_MODULUS

    def require_same(self, earlier: Tally) -> None:
        """Refuse a table that has changed since an earlier pass over the same columns."""
        if (self.rows, self.dropped, self.missing) != (earlier.rows, earlier.dropped, earlier.missing):
            raise SubdataError(INPUT_CHANGED)
        self.require_same_columns(earlier)

    def require_same_columns(self, earlier: Tally) -> None:
        """Refuse a table that has changed in any column that both passes read."""
        shared = self.checksums.keys() & earlier.checksums.keys()
        has_changed = any((self.checksums[key] - earlier.checksums[key]) % CHECKSUM_MODULUS for key in shared)
        if has_changed or self.rows_read != earlier.rows_read:
            raise SubdataError(INPUT_CHANGED)

    def require_rows(self) -> None:
        """Refuse a table in which no row is usable."""
        if self.rows_read == 0:
            raise NoRowsError("There are no usable rows: the table is empty. Check its path and filters.")
        if self.rows == 0:
            raise NoRowsError(
                f"There are no usable rows: each lacks a value in {self._worst_columns()}. "
                "Fill or leave out those columns."
            )

    def doubts(self) -> list[Doubt]:
        """The warning about dropped rows, if there were any."""
        if not self.dropped:
            return []
        text = f"Dropped {self.dropped:,} of {self.rows_read:,} rows with a missing value in {self._worst_columns()}."
        if self.dropped <= self.rows:
            return [Doubt(DroppedRowsWarning, text)]
        remedy = "Fill or leave out those columns, or filter the rows first if that is meant."
        return [Doubt(InputWarning, f"{text} That is most of them, so the rest may be unlike the table. {remedy}")]

    def _worst_columns(self) -> str:
        names = sorted(self.missing, key=lambda name: (-self.missing[name], name))
        return listing(names)
