"""A source whose passes are held to the same rows."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import pyarrow as pa

from ..design.columns.keys import Key
from ..design.columns.kinds import Kind, kind_of
from ..design.columns.tally import Tally
from ..design.encoding.inputs import Inputs
from ..design.syntax.variables import Variable
from ..doubts import Doubt
from ..errors import INPUT_CHANGED, NoRowsError, SubdataError, as_list, check_choice
from .levels import LevelCounts, count_levels
from .merging import merged
from .runners.base import Record
from .source import Source

# The key under which a task emits its tally. It is negative so that a regrouping passes it along.
TALLY_KEY = -1


class CheckedTable:
    """The rows of a source that are complete in some variables, in the column ``by`` and in any ``keys``."""

    def __init__(
        self,
        source: Source,
        variables: Sequence[Variable],
        by: str | Key | None,
        missing: str,
        carry: Sequence[str] = (),
        keys: Sequence[str] = (),
    ) -> None:
        used = [name for variable in variables for name in variable.expression.columns]
        self.source = source = source.for_columns([*used, *as_list(by), *carry, *keys])
        self._carry = carry  # Other columns that a scan will read.
        self.inputs = find_inputs(source, variables, by, missing, keys)
        # What a formula adds to the result: warnings, and which value of a label is the event.
        self.doubts: list[Doubt] = []
        self.event: str | None = None
        self.is_tally_exact = False
        self._tally: Tally | None = None
        # That of any earlier pass which read only some of the columns.
        self.surveyed: Tally | None = None

    @property
    def tally(self) -> Tally:
        """The tally of the latest pass."""
        assert self._tally is not None, "no pass has run"
        return self._tally

    def expect_reads(self, scans: int, queries: int = 0) -> None:
        """Tell the source what is to come."""
        columns = list(dict.fromkeys([*self.inputs.names, *self._carry]))
        self.source.expect_reads(columns, self.inputs.coded, scans, queries)

    def row_count(self) -> int:
        """The usable rows once a pass has run, and before that all rows."""
        return self._all_rows if self._tally is None else self._tally.rows

    def known_rows(self) -> int | None:
        """``row_count``, unless that would read the table."""
        return self.row_count() if self._tally is not None or self.source.counts_without_reading else None

    @cached_property
    def _all_rows(self) -> int:
        self.expect_reads(scans=1, queries=1)
        return self.source.count()

    @cached_property
    def level_counts(self) -> LevelCounts:
        """The rows of each categorical's levels. Asking for the first time costs a pass."""
        self.expect_reads(scans=2)
        counts = count_levels(self.source, self.inputs)
        self.record(counts.tally)
        return counts

    def record(self, tally: Tally) -> None:
        """Take a whole pass's tally, and refuse the table if it has changed or has no usable rows."""
        if self.is_tally_exact:
            tally.require_same(self.tally)
        elif self.surveyed:
            tally.require_same_columns(self.surveyed)
        tally.require_rows()
        self._tally = tally
        self.is_tally_exact = True

    def record_partial(self, tally: Tally, all_rows: int) -> None:
        """Take the tally of a pass that skipped batches, whose missing values are then estimated."""
        if tally.rows_read == all_rows:
            self.record(tally)
            return
        if tally.rows_read > all_rows or not self.source.skips_batches:
            raise SubdataError(INPUT_CHANGED)
        if tally.rows_read:
            tally.dropped = round(tally.dropped * all_rows / tally.rows_read)
            tally.rows = all_rows - tally.dropped
        self._tally = tally
        self.is_tally_exact = False


def tally_among(records: Iterable[Record]) -> Tally:
    """The sum of the tallies that a pass's tasks emitted."""
    return merged(value for key, value in records if key == TALLY_KEY) or Tally()


def find_inputs(
    source: Source, variables: Sequence[Variable], by: str | Key | None, missing: str, keys: Sequence[str] = ()
) -> Inputs:
    check_choice("missing", missing, ("drop", "raise"))
    numeric: dict[str, int | None] = {}
    categorical = []
    for variable in variables:
        name = variable.expression.value
        if variable.kind is Kind.CATEGORY:
            categorical.append(name)
        elif variable.kind is Kind.NUMBER:
            numeric |= dict.fromkeys(variable.expression.numeric_columns)
        elif name not in numeric:
            numeric[name] = source.vector_width(name)
            if not numeric[name]:
                raise NoRowsError(f"There are no usable rows: column {name!r} is null or empty. Leave it out.")
    for name in by if isinstance(by, tuple) else () if by is None else (by,):
        if kind_of(source.schema, name) is Kind.VECTOR:
            raise SubdataError(f"by={name!r} is a vector column. Group by a column of single values.")
        categorical.append(name)
    ml_vectors = frozenset(name for name in numeric if pa.types.is_struct(source.schema.field(name).type))
    matches = tuple(dict.fromkeys(match for variable in variables for match in variable.expression.matches))
    others = {name for variable in variables if not variable.weights for name in variable.expression.columns}
    excused = {name: each.weights for each in variables for name in each.expression.columns if name not in others}
    factors = tuple(dict.fromkeys(categorical))
    return Inputs(numeric, factors, missing, ml_vectors, tuple(keys), matches, excused, source.may_change_unseen)
