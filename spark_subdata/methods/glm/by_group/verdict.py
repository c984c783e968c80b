"""The call's warning about the doubts of all its groups: one for each class that they have."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy import special

from ....doubts import DOUBTS_OF_VALIDITY, Doubt, MissingResultWarning
from ....errors import SubdataWarning
from ....estimation.audit import AUDIT_LEVEL

# The audits doubt up to this share of the groups whose model holds.
_FALSE_ALARMS = 0.03


@dataclass
class Verdict:
    column: str  # That of the doubts.
    groups: int
    doubted: int
    suspect: int  # Those whose doubt is about their validity, and not about a null.
    # For each class, the doubt that is least likely to come by chance, after that chance.
    surest: dict[type[SubdataWarning], tuple[float, str]]
    null_example: str

    @classmethod
    def of(cls, table: pa.Table, terms: int) -> Verdict:
        """``table`` has ``terms`` rows for each group, and ends with their doubts, chances and classes."""
        doubts, *numbers = (column.take(np.arange(0, len(table), terms)) for column in table.columns[-3:])
        chances, classes = (column.to_numpy() for column in numbers)
        surest: dict[type[SubdataWarning], tuple[float, str]] = {}
        for bit, category in enumerate(DOUBTS_OF_VALIDITY):
            if len(groups := np.flatnonzero(classes >> bit & 1)):
                group = int(groups[np.argmin(chances[groups])])
                surest[category] = float(chances[group]), doubts[group].as_py()
        nulls = doubts.filter(classes == 0).drop_null()
        counts = len(doubts), len(doubts) - doubts.null_count, int(np.count_nonzero(classes))
        return cls(table.column_names[-3], *counts, surest, nulls[0].as_py() if len(nulls) else "")

    def merge(self, other: Verdict) -> None:
        self.groups += other.groups
        self.doubted += other.doubted
        self.suspect += other.suspect
        for category, surest in other.surest.items():
            self.surest[category] = min(surest, self.surest.get(category, surest))
        self.null_example = self.null_example or other.null_example

    def doubts(self) -> list[Doubt]:
        """None if chance would raise as many, and as sure."""

        def counted(category: type[SubdataWarning], example: str) -> Doubt:
            counts = f"{self.doubted:,} of {self.groups:,} groups have a doubt"
            return Doubt(category, f"{counts}, in the column {self.column!r}. One is: {example}")

        are_many = special.bdtrc(self.suspect - 1, self.groups, _FALSE_ALARMS) < AUDIT_LEVEL / 2
        doubts = [
            counted(category, example)
            for category, (chance, example) in self.surest.items()
            if are_many or chance * self.groups < AUDIT_LEVEL
        ]
        return doubts or ([counted(MissingResultWarning, self.null_example)] if self.null_example else [])
