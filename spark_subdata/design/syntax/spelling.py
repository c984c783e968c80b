"""When two texts name the same term: a table's ``I(x ** 2):g[T.b]`` is a formula's ``g[T.b] : I(x^2)``."""

import ast
import functools
import re
from collections.abc import Iterator

from .variables import TOKEN, in_python

# Each part's variable, and its level or entry in brackets.
TermKey = frozenset[tuple[str, str]]

_QUOTED = re.compile(r"""`(?:[^`]|``)*`|'[^']*'|"[^"]*["]""")
# A level is text of any kind, up to a bracket that an operator or the end follows.
_LEVEL = re.compile(r"\[.*?\](?=\s*($|[-+*/^:=,)<>!@]))", re.DOTALL)
_OPENING, _CLOSING = "([{", ")]}"


def outermost(text: str) -> Iterator[tuple[int, str]]:
    """Each character outside quotes and brackets, and each bracket that opens there, with its place."""
    depth = at = 0
    while at < len(text):
        character = text[at]
        if quoted := _QUOTED.match(text, at):
            at = quoted.end()
            continue
        if depth == 0:
            yield at, character
        if depth == 0 and (level := _LEVEL.match(text, at)):
            at = level.end()
            continue
        depth = max(depth + (character in _OPENING) - (character in _CLOSING), 0)
        at += 1


@functools.lru_cache(maxsize=4_096)
def variable_key(text: str) -> str:
    """The text without what a formula ignores: spaces, backticks, letter case, and R's or Python's way to write it."""

    def hidden(token: re.Match[str]) -> str:
        name = token["bare"] if token["quoted"] is None else token["quoted"].replace("``", "`")
        return token[0] if name is None else "_" + name.casefold().encode().hex()

    try:
        node = ast.parse(in_python(TOKEN.sub(hidden, text), is_arithmetic=True).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return text
    return ast.unparse(node.elts[0] if isinstance(node, ast.Set) else node)


def term_key(text: str) -> TermKey:
    """The key of a term as a user writes it."""
    colons = [at for at, character in outermost(text) if character == ":"]
    parts = []
    for start, stop in zip([-1, *colons], [*colons, len(text)]):
        part = text[start + 1 : stop].strip()
        bracket = next((at for at, character in outermost(part) if character == "["), len(part))
        parts.append((variable_key(part[:bracket]), part[bracket:]))
    return frozenset(parts)
