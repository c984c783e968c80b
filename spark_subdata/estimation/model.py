"""From a likelihood method's arguments to its model, and the limits on a model's terms."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ..design.columns.categories import LabelledLevel
from ..design.columns.keys import Key
from ..design.columns.kinds import Kind
from ..design.syntax.formula import Formula, joined, parse_formula, parse_numeric, split_effects
from ..design.syntax.instruments import parse_with_instruments, split_instruments
from ..design.syntax.variables import Variable, column_variable
from ..doubts import Doubt, UsageWarning
from ..engine.blocks.blocking import check_block_arguments
from ..engine.constants import with_constants
from ..engine.dataset import Dataset
from ..engine.source import Source
from ..errors import SubdataError, as_list, listing
from ..kernels.families.base import Family
from ..kernels.families.binomial import Binomial
from ..sources.routes import Data, as_source
from .clusters import cluster_columns

# A method holds a few copies of its information matrix, 128 MB each at this size.
MAX_DENSE_TERMS = 4_000
MAX_KEYED_TERMS = 1_000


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
    split_by: Key = ()  # The cluster, in a method that deals or draws rows at random.
    earlier_levels: Mapping[str, list[LabelledLevel]] | None = None  # Those of a fit that these rows update.

    @property
    def keys(self) -> Key:
        return tuple(dict.fromkeys(itertools.chain(*self.effects, self.cluster, self.groups)))

    def dataset(self, carry: Sequence[str] = ()) -> Dataset:
        """The table with this model's encoding, before its levels are known."""
        names = ("family", "weight", "offset", "frequency", "by", "missing", "keys", "split_by", "earlier_levels")
        return Dataset(self.source, self.formula, carry=carry, **{name: getattr(self, name) for name in names})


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
    centres: bool = False,
    cluster: str | Sequence[str] | None = None,
    groups: Key = (),
    splits: bool = False,
    has_classes: bool = False,
) -> Model:
    """Parse the formula, weights and offset against the table. The dot leaves out their columns, and every key's.

    If the model ``has_classes``, its response becomes a last, categorical term. Its levels then cost no pass.
    """
    source = as_source(data)
    texts = {"weights": weights, "offset": offset, "freq_weights": freq_weights}
    given = {role: parse_numeric(text, source.schema, role) for role, text in texts.items() if text is not None}
    reserved = [name for variable in given.values() for name in variable.expression.columns]
    terms, instruments = split_instruments(formula) if absorbs else (formula, None)
    terms, effects = split_effects(terms, source.schema) if absorbs else (terms, ())
    clusters = cluster_columns(source.schema, cluster)
    if splits and len(clusters) > 1:
        raise SubdataError("This method takes one cluster column. Keep the coarser one, or use sd.glm for two.")
    reserved += [*as_list(by), *itertools.chain(*effects), *clusters, *groups]
    if instruments is None:
        takes_label = has_classes or isinstance(family, Binomial)
        parsed = parse_formula(terms, source.schema, reserved, takes_label, takes_offset=True)
    elif family.is_linear:
        parsed = parse_with_instruments(terms, instruments, source.schema, reserved)
    else:
        raise SubdataError(
            "Instruments need the linear model. Leave out family= and link=, and code a label as 0 or 1."
        )
    if not (parsed.terms or parsed.intercept or effects):
        raise SubdataError(f"The formula {formula!r} has no terms. Add one, or keep the intercept.")
    frequency = given.get("freq_weights")
    # The effects hold the constant, so a categorical has its contrasts whatever the formula says.
    parsed = replace(parsed, intercept=True) if effects else parsed
    pooled = [variable.label for variable in parsed.variables if variable.depends_on_rows]
    if groups and pooled:
        doubt = Doubt(
            UsageWarning,
            f"The knots or constants of {listing(pooled)} are those of the whole table, so the coefficients differ "
            "from a fit of one group alone. Give them as numbers, as by knots= and Boundary.knots=, or raw=True.",
        )
        parsed = replace(parsed, doubts=(*parsed.doubts, doubt))
    classes = _as_categorical(parsed, source) if has_classes else None
    parsed = with_constants(source, replace(parsed, response=None) if classes else parsed, frequency, centres)
    weight = joined("*", given.get("weights"), parsed.trials)
    offset_variable = joined("+", given.get("offset"), parsed.offset)
    of_rows = tuple(each.expression for each in (weight, frequency) if each)
    if classes:
        parsed = replace(parsed, terms=(*parsed.terms, (classes,)))
    elif parsed.response:
        parsed = replace(parsed, response=replace(parsed.response, weights=of_rows))
    keys = (effects, clusters, groups, clusters if splits else ())
    return Model(source, parsed, family, weight, offset_variable, frequency, by, missing, *keys)


def _as_categorical(formula: Formula, source: Source) -> Variable:
    response = formula.response
    if response is None or response.expression.kind != "column":
        raise SubdataError("The response must be a column of outcomes. Compute it in the table, and name that column.")
    name = response.expression.value
    if name in formula.columns:
        raise SubdataError(f"The response {name!r} is also in a term. Remove it on the right.")
    declared = column_variable(source.schema, name, as_levels=True).declared
    return Variable(f"C({name})", response.expression, Kind.CATEGORY, response.reference, declared=declared)


def parse_split_model(
    data: Data,
    formula: str,
    family: Family,
    weights: str | None,
    offset: str | None,
    blocks: int | str | None,
    by: str | None,
    cluster: str | Sequence[str] | None,
    missing: str,
) -> Model:
    """Parse the model of a method that deals the rows into blocks, and keeps each cluster whole."""
    check_block_arguments(blocks, by, keeps_clusters=cluster is not None)
    return parse_model(
        data, formula, family, weights=weights, offset=offset, by=by, missing=missing, cluster=cluster, splits=True
    )


def check_dense_width(terms: int) -> None:
    """Refuse a model too wide for its information matrix."""
    if terms > MAX_DENSE_TERMS:
        raise SubdataError(
            f"The model has {terms:,} terms, above this method's limit of {MAX_DENSE_TERMS:,}. "
            "Leave some out, or use sd.penalized or sd.debiased."
        )


def check_keyed_width(terms: int, remedy: str) -> None:
    """Refuse a model too wide for its rows to be held dense, as work by key holds them."""
    if terms > MAX_KEYED_TERMS:
        raise SubdataError(
            f"The model has {terms:,} terms, above this method's limit of {MAX_KEYED_TERMS:,}. {remedy}."
        )
