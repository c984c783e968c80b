"""A table bound to a formula: what a method scans."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from ..design.categories import LabelledLevel
from ..design.columns import Kind
from ..design.contrasts import freeze
from ..design.encoder import Encoder, Half
from ..design.formula import Formula
from ..design.level_doubts import level_doubts
from ..design.terms import Design
from ..design.variables import Variable
from ..kernels.families.base import Family
from .checked_table import CheckedTable
from .levels import refuse_identifier
from .open_scan import OpenDesign
from .scan import AnyFold, fold_chunks, fold_partitions, long_batch_rows
from .source import Read, Source


class Dataset(CheckedTable):
    """Making one freezes the encoding, which takes a pass if the formula has a categorical.

    ``scans`` is how many the method expects to make, and ``carry`` any other columns that they will read.
    """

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
        scans: int = 1,
    ) -> None:
        of_selection = select_on.variables if select_on else []
        given = [formula.response, *formula.variables, *of_selection, weight, offset, frequency]
        variables = [variable for variable in given if variable]
        super().__init__(source, variables, by, missing, carry, keys)
        self.formula = formula
        self.passes += formula.passes
        self.event = formula.event
        self.surveyed = formula.surveyed
        self.expect_reads(scans)

        factors = sorted({variable.expression.value for variable in variables if variable.kind is Kind.CATEGORY})
        widths = {name: width for name, width in self.inputs.numeric.items() if width is not None}
        no_terms = Design((), formula.intercept)
        encoder = Encoder(self.inputs, no_terms, formula.response, weight, offset, None, family, frequency)
        levels = self._find_levels(OpenDesign(formula, tuple(factors), widths, encoder)) if factors else {}
        for name in factors:
            refuse_identifier(name, levels[name], self.tally.rows)
        self.doubts = [*formula.doubts, *level_doubts(variables, levels)]
        self.design = freeze(formula, levels, widths)
        selection_design = freeze(select_on, levels, widths) if select_on else None
        self.encoder = replace(encoder, design=self.design, select_on=selection_design)

    def _find_levels(self, open_design: OpenDesign) -> Mapping[str, list[LabelledLevel]]:
        """One pass."""
        return {name: self.level_counts.levels(name) for name in open_design.factors}

    def use_half(self, half: Half) -> None:
        """From now on, count only the rows of this half."""
        self.encoder = replace(self.encoder, half=half)

    def read_for(
        self, encoder: Encoder, carry: Sequence[str] = (), whole_blocks: bool = False, dense: bool = False
    ) -> Read:
        """What a pass with this encoder reads, if it makes its rows ``dense`` or not."""
        # Batches are sized by the model alone, so that carrying more columns changes no result.
        rows = long_batch_rows(max(encoder.row_values, encoder.design.width * dense))
        return Read(list(dict.fromkeys([*carry, *self.inputs.names])), rows, whole_blocks, as_codes=self.inputs.coded)

    def scan(
        self, start: Callable[[], AnyFold], nbytes: int, carry: Sequence[str] = (), dense: bool = False
    ) -> AnyFold:
        """One pass, which folds all rows into the summary that ``start`` makes.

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
