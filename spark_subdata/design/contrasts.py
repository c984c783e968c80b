"""From a formula to a design of full rank, once the levels are known."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence

from ..errors import SubdataError, listing
from .categories import LabelledLevel
from .columns import Kind
from .formula import Formula, Variable
from .terms import Design, Part, term_label, term_width

MAX_TERMS = 20_000

# A product of variables. True marks a categorical whose reference level is omitted.
_Product = dict[Variable, bool]


def freeze(formula: Formula, levels: Mapping[str, list[LabelledLevel]], widths: Mapping[str, int]) -> Design:
    """Code the formula's terms, given each categorical's sorted levels and each vector's width."""
    spanned: set[frozenset[Variable]] = {frozenset()} if formula.intercept else set()
    terms = [
        tuple(_part(variable, reduced, levels, widths) for variable, reduced in product.items())
        for term in formula.terms
        for product in _products(term, spanned)
    ]
    total = sum(map(term_width, terms))
    if total > MAX_TERMS:
        widest = term_label(max(terms, key=term_width))
        raise SubdataError(
            f"The formula has {total:,} terms, above the limit of {MAX_TERMS:,}. "
            f"Leave some out or merge levels, starting with {widest!r}."
        )
    design = Design(tuple(terms), formula.intercept)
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
    options = [([variable], []) if variable.kind is Kind.CATEGORY else ([variable],) for variable in term]
    pieces = [list(itertools.chain(*choice)) for choice in itertools.product(*options)]
    products: list[_Product] = []
    for piece in sorted(pieces, key=len):
        if frozenset(piece) in spanned:
            continue
        spanned.add(frozenset(piece))
        product = {variable: variable.kind is Kind.CATEGORY for variable in piece}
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


def _part(
    variable: Variable, reduced: bool, levels: Mapping[str, list[LabelledLevel]], widths: Mapping[str, int]
) -> Part:
    name = variable.expression.value
    if variable.kind is not Kind.CATEGORY:
        return Part(variable.label, variable.expression, widths[name] if variable.kind is Kind.VECTOR else None)
    values, labels = zip(*levels[name])
    reference = _reference_index(name, labels, variable.reference)
    return Part(variable.label, variable.expression, None, values, labels, reference if reduced else None)


def _reference_index(name: str, labels: Sequence[str], reference: str | None) -> int:
    if reference is None:
        return 0
    for i, label in enumerate(labels):
        if label in (reference, f"{reference}.0"):
            return i
    raise SubdataError(f"Column {name!r} has no level {reference!r}. It has {listing(labels)}.")
