"""The last part of ``q ~ x | store | price ~ cost``: endogenous terms, and their instruments."""

import re
from collections.abc import Collection
from dataclasses import replace

import pyarrow as pa

from ...doubts import Doubt, InstrumentWarning
from ...errors import SubdataError, listing
from .formula import ABSORBING_BAR, Formula, parse_formula
from .variables import Variable, outline

_Terms = tuple[tuple[Variable, ...], ...]
_EXAMPLE = "as in 'q ~ x | price ~ cost' or 'q ~ x | store | price ~ cost'"


def split_instruments(formula: str) -> tuple[str, str | None]:
    """The formula before its last bar and the text after it, if that has a tilde."""
    parts, rest = [], formula
    while isinstance(rest, str) and (found := ABSORBING_BAR.fullmatch(rest)):
        parts.append(found["terms"])
        rest = found["effects"]
    if any(_tilde(part) >= 0 for part in parts[1:]):
        raise SubdataError(f"The instruments must be the last part of the formula, {_EXAMPLE}.")
    if not parts or _tilde(rest) < 0:
        return formula, None
    # As in fixest, a 0 stands for no effects.
    return "|".join(parts[:1] + [part for part in parts[1:] if part.strip() != "0"]), rest


def _tilde(text: str) -> int:
    """The place of the first tilde outside quotes, or -1."""
    pieces = text.split("`")
    pieces[1::2] = ["_" * len(name) for name in pieces[1::2]]
    return outline("_".join(pieces)).find("~")


def parse_with_instruments(text: str, instruments: str, schema: pa.Schema, reserved: Collection[str]) -> Formula:
    """Parse ``response ~ exogenous`` and ``endogenous ~ instruments``. The dot leaves out the latter's columns."""
    at = _tilde(instruments)
    sides = instruments[:at], instruments[at + 1 :]
    if not all(side.strip() for side in sides) or _tilde(sides[1]) >= 0:
        raise SubdataError(f"{instruments.strip()!r} needs terms on each side of one tilde, {_EXAMPLE}.")
    if re.search(r"[~+]\s*offset\(", "+" + instruments):
        raise SubdataError("An offset() belongs to the response's own terms. Write it before the first bar.")
    response = text[: max(_tilde(text), 0)]
    endogenous, excluded = (parse_formula(f"{response}~{side}", schema, reserved) for side in sides)
    exogenous = parse_formula(text, schema, [*reserved, *endogenous.columns, *excluded.columns], takes_offset=True)

    own_terms = [_without(part.terms, exogenous.terms) for part in (endogenous, excluded)]
    for name, terms in zip(("endogenous term", "instrument"), own_terms):
        if not terms:
            raise SubdataError(
                f"{instruments.strip()!r} has no {name} that is not also before the bar. Write each term once, "
                f"{_EXAMPLE}."
            )
    if len(_without(own_terms[1], own_terms[0])) < len(own_terms[1]):
        raise SubdataError("A term cannot be its own instrument. If it is exogenous, write it before the bar.")
    doubts = (*exogenous.doubts, *endogenous.doubts, *excluded.doubts, *_leaks(own_terms[0], exogenous, excluded))
    sections = len(exogenous.terms), len(exogenous.terms) + len(own_terms[0])
    return replace(exogenous, terms=exogenous.terms + own_terms[0] + own_terms[1], sections=sections, doubts=doubts)


def _without(terms: _Terms, others: _Terms) -> _Terms:
    known = set(map(frozenset, others))
    return tuple(term for term in terms if frozenset(term) not in known)


def _leaks(endogenous: _Terms, *others: Formula) -> list[Doubt]:
    """Doubts about a column that is endogenous by itself, and yet is part of a term that is taken to be exogenous."""
    columns = [{name for variable in term for name in variable.expression.columns} for term in endogenous]
    alone = {name for names in columns if len(names) == 1 for name in names}
    leaked = sorted(alone & set().union(*(formula.columns for formula in others)))
    if not leaked:
        return []
    return [
        Doubt(
            InstrumentWarning,
            f"{listing(leaked)} is endogenous, but also makes an exogenous term or an instrument, which biases every "
            "estimate. Move each term that has it to the endogenous side, and add an instrument for that term.",
        )
    ]
