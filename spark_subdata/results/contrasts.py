"""A smooth function of a fit's terms, from its text. Nothing in it is run."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..design.encoding.terms import Design
from ..design.syntax.derivatives import derivative
from ..design.syntax.expressions import FUNCTIONS, Expression, from_syntax
from ..design.syntax.spelling import outermost
from ..errors import SubdataError, listing
from .stack import StackedTerms

Contrasts = str | Sequence[str] | Mapping[str, str]

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?![\w.])")
_OPERATORS = "+-*/^=,)<>!"
_CALL = re.compile(r"(?:np\.|numpy\.)?(\w+)\s*\(")
_JUMPS = {"sign", "<", "<=", ">", ">=", "==", "!="}


def named_contrasts(contrasts: Contrasts) -> dict[str, str]:
    """Each contrast's text, by the name of its row."""
    if isinstance(contrasts, Mapping):
        named = {str(name): text for name, text in contrasts.items()}
    else:
        texts: list[Any] = list(contrasts) if isinstance(contrasts, list | tuple) else [contrasts]
        named = {str(text): text for text in texts}
    if not named or not all(isinstance(text, str) for text in named.values()):
        raise SubdataError("A contrast is text such as 'g[T.b] - g[T.c]'. Give one, a list, or a dict by name.")
    return named


def parse_contrast(text: str, design: Design | StackedTerms) -> Expression:
    """An expression whose columns are coefficients' names. ``a = b`` stands for ``a - b``."""
    terms: dict[str, str] = {}
    sides = re.split("==?", _with_placeholders(text, design, terms).replace("^", "**"))
    try:
        node = ast.parse(" - ".join(f"({side})" for side in sides), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise SubdataError(f"The contrast {text!r} cannot be parsed. Check its brackets and operators.") from None
    try:
        expression = from_syntax(node, terms, text)
    except SubdataError:
        expression = None
    if expression is None or len(sides) > 2 or not expression.columns or not _is_smooth(expression):
        functions = ", ".join(name for name in FUNCTIONS if name not in _JUMPS)
        raise SubdataError(f"{text!r} is no smooth function of terms. Use terms, numbers, + - * / ^ and {functions}.")
    return expression


def _is_smooth(expression: Expression) -> bool:
    return expression.kind not in {*_JUMPS, "center", "scale"} and all(map(_is_smooth, expression.arguments))


def _with_placeholders(text: str, design: Design | StackedTerms, terms: dict[str, str]) -> str:
    """The text with an identifier in place of each term, whose coefficient's name goes into ``terms``."""
    # A name as the table has it may hold anything, such as a space or a minus.
    as_shown = sorted((name for name in design.coefficient_names() if name in text), key=len, reverse=True)
    pieces = []
    while text := text.lstrip():
        ends = (at for at, character in outermost(text) if character in _OPERATORS)
        operand = text[: next(ends, len(text))].rstrip()
        operand = next((name for name in as_shown if len(name) > len(operand) and _starts_with(text, name)), operand)
        if operand and (names := design.named(operand)) is not None:
            if len(names) != 1:
                raise SubdataError(f"{operand!r} has the coefficients {listing(names)}. Name one, or use wald_test.")
            piece = f"_{len(terms)}"
            terms[piece] = names[0]
        elif (number := _NUMBER.match(text)) or ((number := _CALL.match(text)) and number[1] in FUNCTIONS):
            piece = operand = number[0]
        elif text[0] in _OPERATORS + "(":
            piece = operand = text[0]
        else:
            design.find_terms(operand)  # Which refuses it, with the nearest name.
        pieces.append(piece)
        text = text[len(operand) :]
    return "".join(f" {piece} " if piece.startswith("_") else piece for piece in pieces)


def _starts_with(text: str, name: str) -> bool:
    return text.startswith(name) and text[len(name) :].lstrip()[:1] in _OPERATORS


def value_and_gradient(expression: Expression, coefficients: Mapping[str, float]) -> tuple[float, np.ndarray]:
    """The delta method's inputs: the contrast's value, and its slope in each of these coefficients."""
    values = {name: np.array(value, float) for name, value in coefficients.items()}
    slopes = [derivative(expression, name) for name in coefficients]
    gradient = [0.0 if slope is None else slope.evaluate(values) for slope in slopes]
    return float(expression.evaluate(values)), np.array(gradient, float)
