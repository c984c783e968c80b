"""A formula's text before it is parsed: R's spellings, and what a formula's algebra would silently make of them."""

import re

from ...errors import SubdataError

_STRING = re.compile(r"""('[^']*'|"[^"]*")""")
_ATOM = r"[\w.]*\w"
_POWER = re.compile(rf"(?P<base>{_ATOM}|\(\s*{_ATOM}\s*\))\s*(\^|\*\*)\s*[\w.]*")
_PRODUCT = re.compile(rf"(?P<left>{_ATOM})\s*[*:]\s*(?=(?P<right>{_ATOM}))")
_REMOVAL = re.compile(rf"-\s*(?P<atom>(?!\d){_ATOM})\s*(?=[-+)]|$)")
_DOT = re.compile(r"(?<![\w.])\.(?![\w.])")


def outline(text: str) -> str:
    """Of the same length, with every string and every call's arguments blanked out, so that only the algebra shows."""
    characters = list(_STRING.sub(lambda found: "_" * len(found[0]), text))
    depth = 0
    for i, character in enumerate(characters):
        opens_call = character == "{" or (character == "(" and re.search(r"\w\s*$", text[max(i - 8, 0) : i]))
        if depth or opens_call:
            depth += (character in "({") - (character in ")}")
            characters[i] = "_"
    return "".join(characters)


def in_python(text: str, is_arithmetic: bool = False) -> str:
    """With R's ``^`` and ``as.factor`` as Python would parse them. Outside a call, ``^`` is a formula's own."""
    masked = _STRING.sub(lambda found: "_" * len(found[0]), text)
    algebra = outline(text)
    powers = {i for i, character in enumerate(masked) if character == "^" and (is_arithmetic or algebra[i] != "^")}
    pieces = _STRING.split("".join("**" if i in powers else character for i, character in enumerate(text)))
    pieces[::2] = [re.sub(r"\bas\.factor\b", "factor", piece) for piece in pieces[::2]]
    return "".join(pieces)


def lost_power(terms: str) -> str | None:
    """A variable's power, or its product with itself, which the algebra reduces to the variable."""
    algebra = outline(terms)
    if power := _POWER.search(algebra):
        return terms[slice(*power.span())]
    for product in _PRODUCT.finditer(algebra):
        left, right = (terms[slice(*product.span(side))] for side in ("left", "right"))
        if left == right:
            return f"{left} * {right}"
    return None


def idle_removals(terms: str) -> list[str]:
    """The variables that follow a minus, and are nowhere else."""
    algebra = outline(terms)
    if _DOT.search(algebra):
        return []
    atoms = [terms[slice(*atom.span())] for atom in re.finditer(_ATOM, algebra)]
    removed = [terms[slice(*removal.span("atom"))] for removal in _REMOVAL.finditer(algebra)]
    return [atom for atom in removed if atoms.count(atom) == 1]


def sides(text: str, shown: str) -> tuple[str, str]:
    at = outline(text).find("~")
    left, right = text[:at], text[at + 1 :]
    if at < 0 or not (left.strip() and right.strip()):
        raise SubdataError(f"The formula {shown!r} needs two sides. Write it as 'y ~ x1 + x2'.")
    return left, right
