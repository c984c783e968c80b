"""A table bound to a formula: what a method scans."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Self

from ..design.columns.categories import LabelledLevel
from ..design.columns.keys import Key
from ..design.columns.kinds import Kind
from ..design.encoding.contrasts import frozen_design
from ..design.encoding.encoder import Encoder, Half
from ..design.encoding.level_doubts import level_doubts
from ..design.encoding.terms import Design
from ..design.syntax.formula import Formula
from ..design.syntax.variables import Variable
from ..kernels.families.base import Family
from ..kernels.families.binomial import Binomial
from .checked_table import CheckedTable
from .levels import LevelCounts, joined_levels, refuse_identifier
from .open_scan import OpenDesign
from .scan import AnyFold, fold_chunks, fold_partitions, long_batch_rows
from .source import Read, Source


class Dataset(CheckedTable):
    """A table with a formula's encoding. It can be scanned once ``freeze`` has fixed the levels."""

    design: Design
    working_values = 0  # What a method's passes make of each row, where that is more than the row itself.

    def __init__(
        self,
        source: Source,
        formula: Formula,
        *,
        missing: str,
        weight: Variable | None = None,
        offset: Variable | None = None,
        frequency: Variable | None = None,
        select_on: Formula | None = None,
        by: str | None = None,
        family: Family | None = None,
        carry: Sequence[str] = (),
        keys: Sequence[str] = (),
        split_by: Key = (),
        earlier_levels: Mapping[str, list[LabelledLevel]] | None = None,
    ) -> None:
        of_selection = select_on.variables if select_on else []
        given = [formula.response, *formula.variables, *of_selection, weight, offset, frequency]
        self._variables = [variable for variable in given if variable]
        super().__init__(source, self._variables, by, missing, carry, keys)
        self.formula = formula
        self.event = formula.event
        self.surveyed = formula.surveyed
        self._select_on = select_on
        self._earlier_levels = earlier_levels  # Those of a fit that these rows update.

        factors = sorted({each.expression.value for each in self._variables if each.kind is Kind.CATEGORY})
        widths = {name: width for name, width in self.inputs.numeric.items() if width is not None}
        no_terms = Design((), formula.intercept)
        self.encoder = Encoder(
            self.inputs, no_terms, formula.response, weight, offset, None, family, frequency, cluster=split_by
        )
        self.open_design = OpenDesign(formula, tuple(factors), widths, self.encoder)

    def expecting(self, scans: int) -> Self:
        """Tell the source how many scans are likely, so that it can keep the columns if that pays."""
        self.expect_reads(scans)
        return self

    def freeze(self, seen: LevelCounts | None = None) -> Self:
        """Fix the design by the levels that a pass has ``seen``. Without them, a categorical takes a pass now."""
        levels = {name: (seen or self.level_counts).levels(name) for name in self.open_design.factors}
        for name, of_factor in levels.items():
            if self._earlier_levels:
                levels[name] = joined_levels(name, self._earlier_levels[name], of_factor)
            elif not self._may_be_saturated:
                refuse_identifier(name, of_factor, self.tally.rows)
        self.doubts = [*self.formula.doubts, *level_doubts(self._variables, levels)]
        widths = self.open_design.widths
        selection = frozen_design(self._select_on, levels, widths) if self._select_on else None
        return self.use_design(frozen_design(self.formula, levels, widths), selection)

    def design_for(self, seen: LevelCounts) -> Design:
        """The design that these levels would give."""
        levels = {name: seen.levels(name) for name in self.open_design.factors}
        return frozen_design(self.formula, levels, self.open_design.widths)

    @property
    def _may_be_saturated(self) -> bool:
        """Whether a row may stand for many events, so that a level for each row can be meant."""
        family, encoder = self.encoder.family, self.encoder
        if encoder.frequency or family is None or family.has_free_scale:
            return encoder.frequency is not None
        return encoder.weight is not None or not isinstance(family, Binomial)

    def use_design(self, design: Design, selection: Design | None = None) -> Self:
        self.design = design
        self.encoder = replace(self.encoder, design=design, select_on=selection)
        return self

    def use_half(self, half: Half) -> None:
        """Count only the rows of this half from now on."""
        self.encoder = replace(self.encoder, half=half)

    def read_for(
        self, encoder: Encoder, carry: Sequence[str] = (), whole_blocks: bool = False, dense: bool = False
    ) -> Read:
        """What a pass with this encoder reads, if it makes its rows ``dense`` or not."""
        # Batches are sized by the model alone, so that carrying more columns changes no result.
        rows = long_batch_rows(max(encoder.row_values, encoder.design.width * dense, self.working_values))
        return Read(list(dict.fromkeys([*carry, *self.inputs.names])), rows, whole_blocks, as_codes=self.inputs.coded)

    def scan(
        self, start: Callable[[], AnyFold], nbytes: int, carry: Sequence[str] = (), dense: bool = False
    ) -> AnyFold:
        """Make one pass, which folds all rows into the summary that ``start`` makes.

        Args:
            nbytes: A summary's rough size.
            carry: More columns for each chunk's batch.
            dense: Whether the summary makes each chunk dense, which must then be smaller.
        """
        encoder = self.encoder
        summarize = functools.partial(fold_chunks, encoder, start)
        result = fold_partitions(self.source, self.read_for(encoder, carry, dense=dense), summarize, nbytes)
        self.record(result.tally)
        return result.summary
