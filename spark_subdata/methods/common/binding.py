"""From a likelihood method's arguments to its dataset."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from ...design.columns import Kind
from ...design.effects import split_effects
from ...design.formula import Formula, joined, parse_formula, parse_numeric
from ...design.keys import Key
from ...design.variables import Variable
from ...engine.cells import expected_cells, group_rows
from ...engine.checked_table import find_inputs
from ...engine.constants import with_constants
from ...engine.dataset import Dataset
from ...engine.source import Source
from ...errors import SubdataError, as_list
from ...kernels.families.base import Family
from ...kernels.families.binomial import Binomial
from ...kernels.sandwich import CovarianceType
from ...kernels.solvers.warm_start import WarmStart
from ...sources.routes import Data, as_source
from .clusters import cluster_columns
from .first_pass import FirstPass, WarmDataset
from .grouped import GroupedDataset
from .summed import SummedDataset

# What a likelihood that is not least squares usually takes.
NEWTON_SCANS = 3


@dataclass(frozen=True)
class Model:
    """What was asked for, before any row is read."""

    source: Source
    formula: Formula
    family: Family
    weight: Variable | None
    offset: Variable | None
    frequency: Variable | None
    by: str | None
    missing: str
    effects: tuple[Key, ...] = ()
    cluster: Key = ()
    groups: Key = ()

    @property
    def keys(self) -> Key:
        return tuple(dict.fromkeys(itertools.chain(*self.effects, self.cluster, self.groups)))

    @property
    def variables(self) -> list[Variable]:
        given = [self.formula.response, *self.formula.variables, self.weight, self.offset, self.frequency]
        return [variable for variable in given if variable]

    @property
    def options(self) -> dict[str, Any]:
        """A dataset's, but for the frequency."""
        return {name: getattr(self, name) for name in ("family", "weight", "offset", "by", "missing", "keys")}

    def bind(self, scans: int = 1) -> Dataset:
        return Dataset(self.source, self.formula, frequency=self.frequency, scans=scans, **self.options)

    def bind_with(self, first_pass: FirstPass, scans: int, sums_cells: bool = False) -> WarmDataset:
        """A dataset that makes this pass, if it needs one for its levels anyway."""
        is_plain = self.family.is_linear and not (self.weight or self.offset or self.frequency or self.by)
        kind = SummedDataset if is_plain and sums_cells else WarmDataset
        return kind(
            self.source, self.formula, first_pass=first_pass, frequency=self.frequency, scans=scans, **self.options
        )

    def warm_start(self, sample_seed: int | None = None) -> FirstPass[WarmStart]:
        """The likelihood's first pass."""
        start = functools.partial(WarmStart, self.family, intercept=self.formula.intercept)
        return FirstPass(start, sample_seed=sample_seed)


def parse_model(
    data: Data,
    formula: str,
    family: Family,
    *,
    weights: str | None,
    offset: str | None,
    by: str | None,
    missing: str,
    freq_weights: str | None = None,
    absorbs: bool = False,
    cluster: str | Sequence[str] | None = None,
    groups: Key = (),
) -> Model:
    """Parse the formula, weights and offset against the table. The dot leaves out their columns, and every key's."""
    source = as_source(data)
    texts = {"weights": weights, "offset": offset, "freq_weights": freq_weights}
    given = {role: parse_numeric(text, source.schema, role) for role, text in texts.items() if text is not None}
    reserved = [name for variable in given.values() for name in variable.expression.columns]
    terms, effects = split_effects(formula, source.schema) if absorbs else (formula, ())
    clusters = cluster_columns(source.schema, cluster)
    reserved += [*as_list(by), *itertools.chain(*effects), *clusters, *groups]
    parsed = parse_formula(terms, source.schema, reserved, isinstance(family, Binomial), takes_offset=True)
    if not (parsed.terms or parsed.intercept or effects):
        raise SubdataError(f"The formula {formula!r} has no terms. Add one, or keep the intercept.")
    parsed = with_constants(source, parsed)
    weight = joined("*", given.get("weights"), parsed.trials)
    offset_variable = joined("+", given.get("offset"), parsed.offset)
    frequency = given.get("freq_weights")
    assert parsed.response is not None
    of_rows = tuple(each.expression for each in (weight, frequency) if each)
    parsed = replace(parsed, response=replace(parsed.response, weights=of_rows))
    return Model(source, parsed, family, weight, offset_variable, frequency, by, missing, effects, clusters, groups)


def bind_for_exact_fit(model: Model, cov_type: CovarianceType, seed: int) -> Dataset:
    """A dataset that spares the likelihood what passes it can. It needs only sums over rows, in any order."""
    expected = None
    has_vector = any(variable.kind is Kind.VECTOR for variable in model.variables)
    # A linear fit takes one pass anyway, and rows with frequencies are grouped already.
    if not (model.family.is_linear or model.frequency or has_vector):
        inputs = find_inputs(model.source, model.variables, model.by, model.missing, model.keys)
        expected = expected_cells(model.source, inputs)
        cells = group_rows(model.source, inputs, expected) if expected else None
        if cells is not None:
            return GroupedDataset(model.source, cells, inputs, model.formula, **model.options)
    if model.family.is_linear:
        is_one_pass = not (cov_type.is_sandwich or model.cluster)
        first_pass = model.warm_start(seed if is_one_pass else None)
        dataset = model.bind_with(first_pass, 1 if is_one_pass else 2, sums_cells=is_one_pass)
    else:  # Which takes the audit's sample in a later pass, where it costs less.
        dataset = model.bind_with(model.warm_start(), NEWTON_SCANS)
    dataset.passes += bool(expected)  # A grouping that was given up.
    return dataset
