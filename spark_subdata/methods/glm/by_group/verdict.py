"""The call's one warning about the doubts of all its groups."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy import special

from ....doubts import Doubt, MissingResultWarning, ValidityWarning
from ....errors import SubdataWarning
from ....estimation.audit import AUDIT_LEVEL

# The audits doubt up to this share of the groups whose model holds.
_FALSE_ALARMS = 0.03


@dataclass
class Verdict:
    groups: int
    doubted: int
    suspect: int  # Those whose doubt is about their validity, and not about a null.
    surest: tuple[float, str]  # The doubt that is least likely to come by chance, after that chance.
    null_example: str

    @classmethod
    def of(cls, table: pa.Table, terms: int) -> Verdict:
        """``table`` has ``terms`` rows for each group, and ends with their doubts and the chances of those."""
        doubts, chances = (column.take(np.arange(0, len(table), terms)) for column in table.columns[-2:])
        is_suspect = chances.to_numpy() < 1
        nulls = doubts.filter(~is_suspect).drop_null()
        surest = 1.0, ""
        if is_suspect.any():
            place = int(np.argmin(chances.to_numpy()))
            surest = chances[place].as_py(), doubts[place].as_py()
        doubted = len(doubts) - doubts.null_count
        return cls(len(doubts), doubted, int(is_suspect.sum()), surest, nulls[0].as_py() if len(nulls) else "")

    def merge(self, other: Verdict) -> None:
        self.groups += other.groups
        self.doubted += other.doubted
        self.suspect += other.suspect
        self.surest = min(self.surest, other.surest)
        self.null_example = self.null_example or other.null_example

    def doubts(self, column: str) -> list[Doubt]:
        """None if chance would raise as many, and as sure."""

        def counted(category: type[SubdataWarning], example: str) -> list[Doubt]:
            counts = f"{self.doubted:,} of {self.groups:,} groups have a doubt"
            return [Doubt(category, f"{counts}, in the column {column!r}. One is: {example}")]

        chance, surest = self.surest
        is_sure = chance * self.groups < AUDIT_LEVEL
        are_many = special.bdtrc(self.suspect - 1, self.groups, _FALSE_ALARMS) < AUDIT_LEVEL / 2
        if self.suspect and (is_sure or are_many):
            return counted(ValidityWarning, surest)
        return counted(MissingResultWarning, self.null_example) if self.null_example else []
