"""From a formula to a design of full rank, and how the columns of designs with other levels correspond."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...errors import SubdataError, listing
from ..columns.categories import LabelledLevel
from ..columns.kinds import Kind
from ..syntax.expressions import Expression, combined
from ..syntax.formula import Formula
from ..syntax.variables import Variable
from .terms import Design, Part, term_label, term_width

MAX_TERMS = 20_000

# A product of variables. True marks a categorical whose reference level is omitted.
_Product = dict[Variable, bool]

ABSENT = -1


def frozen_design(formula: Formula, levels: Mapping[str, list[LabelledLevel]], widths: Mapping[str, int]) -> Design:
    """Code the formula's terms, given each categorical's sorted levels and each vector's width."""
    spanned: set[frozenset[Variable]] = {frozenset()} if formula.intercept else set()
    terms = [
        parts
        for term in formula.terms
        for product in _products(term, spanned)
        for parts in itertools.product(*(_parts(each, reduced, levels, widths) for each, reduced in product.items()))
    ]
    total = sum(map(term_width, terms))
    if total > MAX_TERMS:
        widest = term_label(max(terms, key=term_width))
        raise SubdataError(
            f"The formula has {total:,} terms, above the limit of {MAX_TERMS:,}. "
            f"Leave some out or merge levels, starting with {widest!r}."
        )
    booleans = [
        each.expression.value for each in formula.variables if each.is_boolean and each.expression.kind == "column"
    ]
    design = Design(tuple(terms), formula.intercept, tuple(booleans))
    repeated = [name for name, count in Counter(design.coefficient_names()).items() if count > 1]
    if repeated:
        raise SubdataError(f"Two terms would be named {listing(repeated)}. Rename the column.")
    return design


def _products(term: tuple[Variable, ...], spanned: set[frozenset[Variable]]) -> list[_Product]:
    """The fewest products that add what ``term`` spans beyond ``spanned``.

    A categorical spans the constant plus its contrasts, so a term splits into one piece per subset
    of its categoricals. Pieces seen before are left out. Two that differ by one set of contrasts
    join into one with all of that variable's levels.
    """
    options = [([variable], []) if variable.has_levels else ([variable],) for variable in term]
    pieces = [list(itertools.chain(*choice)) for choice in itertools.product(*options)]
    products: list[_Product] = []
    for piece in sorted(pieces, key=len):
        if frozenset(piece) in spanned:
            continue
        spanned.add(frozenset(piece))
        product = {variable: variable.has_levels for variable in piece}
        while joinable := _joinable(product, products):
            earlier, variable = joinable
            products.remove(earlier)
            product[variable] = False
        products.append(product)
    return products


def _joinable(product: _Product, earlier: list[_Product]) -> tuple[_Product, Variable] | None:
    """An earlier product that is this one without one variable's contrasts, and that variable."""
    for other in earlier:
        for variable, reduced in product.items():
            rest = {each: is_reduced for each, is_reduced in product.items() if each != variable}
            if reduced and other == rest:
                return other, variable
    return None


def _parts(
    variable: Variable, reduced: bool, levels: Mapping[str, list[LabelledLevel]], widths: Mapping[str, int]
) -> list[Part]:
    """One, but for a cut, and for a boolean that needs a column for each of its values."""
    label, expression = variable.label, variable.expression
    name = expression.value
    if variable.is_boolean and not reduced:
        is_false = combined("-", [Expression("number", 1.0), expression])
        return [Part(f"{label}[False]", is_false, variable=label), Part(f"{label}[True]", expression, variable=label)]
    if variable.bins:
        return [
            Part(f"{label}[{'T.' * reduced}{name}]", each, variable=label) for name, each in variable.bins[reduced:]
        ]
    if variable.kind is Kind.NUMBER:
        return [Part(label, expression, centre=variable.centre)]
    if variable.kind is Kind.VECTOR:
        return [Part(label, expression, widths[name], entry_names=variable.declared)]
    values, labels = zip(*levels[name])
    reference = _reference_index(name, labels, variable.reference)
    if reduced:
        return [Part(label, expression, None, values, labels, omitted=reference)]
    return [Part(label, expression, None, values, labels, reference=None if variable.reference is None else reference)]


def _reference_index(name: str, labels: Sequence[str], reference: str | None) -> int:
    if reference is None:
        return 0
    for i, label in enumerate(labels):
        if label in (reference, f"{reference}.0"):
            return i
    raise SubdataError(f"Column {name!r} has no level {reference!r}. It has {listing(labels)}.")


def with_every_level(formula: Formula, levels: Mapping[str, list[LabelledLevel]], widths: Mapping[str, int]) -> Design:
    """Each level has a column, since the reference may be one that is yet to be seen."""
    terms = tuple(tuple(replace(variable, reference=None) for variable in term) for term in formula.terms)
    design = frozen_design(replace(formula, terms=terms), levels, widths)
    return replace(design, terms=tuple(tuple(replace(part, omitted=None) for part in term) for term in design.terms))


def column_sources(old: Design, new: Design) -> np.ndarray:
    """The column of ``old`` that matches each column of ``new``, or ``ABSENT``."""
    sources = [np.empty(0, np.int64)]
    for (old_term, span), new_term in zip(old.spans, new.terms):
        within = np.zeros(1, np.int64)
        stride = 1
        for old_part, new_part in zip(old_term, new_term):
            place_of = {key: i for i, key in enumerate(_column_keys(old_part))}
            own = np.array([place_of.get(key, ABSENT) for key in _column_keys(new_part)], np.int64)[:, None]
            within = np.where((own == ABSENT) | (within == ABSENT), ABSENT, within + stride * own).ravel()
            stride *= len(place_of)
        sources.append(np.where(within == ABSENT, ABSENT, span.start + within))
    return np.concatenate(sources)


def _column_keys(part: Part) -> list[object]:
    if part.levels is None:
        return list(range(len(part.names)))
    return [level for i, level in enumerate(part.levels) if i != part.omitted]
