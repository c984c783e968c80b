"""The part of a formula after its bar: the effects to absorb."""

import re

import pyarrow as pa

from ..errors import SubdataError
from .formula import ABSORBING_BAR
from .keys import Key, key_columns
from .variables import quote

_NAME = r"`(?:[^`]|``)*`|[^\s+:^*/|()`~-]+"
_COLUMN = re.compile(rf"\s*(?:C\(\s*(?P<wrapped>{_NAME})\s*\)|(?P<bare>{_NAME}))\s*(?P<next>[+:^]|$)")


def split_effects(formula: str, schema: pa.Schema) -> tuple[str, tuple[Key, ...]]:
    """The formula before any bar, and the key of each effect after it."""
    found = ABSORBING_BAR.fullmatch(formula) if isinstance(formula, str) else None
    if found is None:
        return formula, ()
    text = found["effects"]
    effects: list[list[str]] = [[]]
    at = 0
    while column := _COLUMN.match(text, at):
        name = column["wrapped"] or column["bare"]
        effects[-1].append(name[1:-1].replace("``", "`") if name.startswith("`") else name)
        if not column["next"]:
            keys = [key_columns(schema, names, "The formula") for names in effects]
            return found["terms"], tuple({frozenset(key): key for key in keys}.values())
        if column["next"] == "+":
            effects.append([])
        at = column.end()
    raise SubdataError(
        f"The effects {text.strip()!r} cannot be parsed. After one bar, join columns by + and :, "
        "as in 'y ~ x | user + store:week'."
    )


def effect_label(key: Key) -> str:
    return ":".join(map(quote, key)) if len(key) > 1 else key[0]
