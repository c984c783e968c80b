"""Warnings about a categorical's levels."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping

from ...doubts import Doubt, InputWarning, UsageWarning
from ...errors import listing
from ..columns.categories import LabelledLevel, are_numbers_as_text
from ..columns.kinds import Kind
from ..syntax.variables import Variable, quote

# Signs such as + - < > and # are left out, since they tell grades and ranges apart. So does the point of ".5".
_STRAY_AT_START = " ,;:'\"`\u2018\u2019\u201c\u201d"
_STRAY_AT_END = _STRAY_AT_START + ".!?"


def level_doubts(variables: Iterable[Variable], levels: Mapping[str, list[LabelledLevel]]) -> list[Doubt]:
    doubts = []
    for variable in variables:
        if variable.kind is Kind.CATEGORY:
            name = variable.expression.value
            labels = [level.label for level in levels[name]]
            doubts += _near_duplicates(name, labels) + _other_order(variable, labels)
            if variable.label == name and are_numbers_as_text(levels[name]) and any("." in each for each in labels):
                doubts.append(
                    Doubt(
                        InputWarning,
                        f"Column {name!r} holds numbers stored as text, so each became a level. Cast it, or write "
                        f"C({quote(name)}) if that is meant.",
                    )
                )
    return list(dict.fromkeys(doubts))


def _near_duplicates(name: str, labels: list[str]) -> list[Doubt]:
    spellings = defaultdict(list)
    for label in labels:
        spellings[_without_typing_marks(label)].append(label)
    alike = [label for group in spellings.values() if len(group) > 1 for label in group]
    if not alike:
        return []
    return [
        Doubt(
            InputWarning,
            f"The levels {listing(alike)} of {name!r} differ only by case, spaces, stray marks or Unicode form, and "
            "are fitted apart. If they mean the same, clean the column.",
        )
    ]


def _without_typing_marks(label: str) -> str:
    visible = "".join(each for each in unicodedata.normalize("NFKC", label) if each.isprintable() or each.isspace())
    words = " ".join(visible.casefold().split())
    return words.rstrip(_STRAY_AT_END).lstrip(_STRAY_AT_START) or words


def _other_order(variable: Variable, labels: list[str]) -> list[Doubt]:
    """The order matters only for the reference."""
    known = set(labels)
    first = next((label for label in variable.declared if label in known), labels[0])
    if variable.reference is not None or first == labels[0]:
        return []
    name = variable.expression.value
    return [
        Doubt(
            UsageWarning,
            f"Column {name!r} declares {first!r} first, but levels are sorted, so the reference is {labels[0]!r}. "
            f"For the declared one, write C({quote(name)}, Treatment({first!r})).",
        )
    ]
