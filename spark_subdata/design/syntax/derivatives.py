"""An expression's derivative in one column, as an expression."""

from collections.abc import Callable
from math import log

import numpy as np

from .expressions import Expression, combined


def _of(kind: str, *arguments: Expression | float) -> Expression:
    return Expression(
        kind, None, tuple(Expression("number", each) if isinstance(each, float) else each for each in arguments)
    )


# For each operation, its slope in each of its arguments. The others are flat.
_SLOPES: dict[str, Callable[..., list[Expression | float]]] = {
    "I": lambda x: [1.0],
    "negate": lambda x: [-1.0],
    "abs": lambda x: [_of("sign", x)],
    "sqrt": lambda x: [_of("/", 0.5, _of("sqrt", x))],
    "exp": lambda x: [_of("exp", x)],
    "log": lambda x: [_of("/", 1.0, x)],
    "log2": lambda x: [_of("/", 1 / log(2), x)],
    "log10": lambda x: [_of("/", 1 / log(10), x)],
    "log1p": lambda x: [_of("/", 1.0, _of("+", 1.0, x))],
    "signed_log": lambda x: [_of("/", 1.0, _of("abs", x))],
    "sin": lambda x: [_of("cos", x)],
    "cos": lambda x: [_of("negate", _of("sin", x))],
    "tanh": lambda x: [_of("-", 1.0, _of("**", _of("tanh", x), 2.0))],
    "+": lambda a, b: [1.0, 1.0],
    "-": lambda a, b: [1.0, -1.0],
    "*": lambda a, b: [b, a],
    "/": lambda a, b: [_of("/", 1.0, b), _of("negate", _of("/", a, _of("*", b, b)))],
    "**": lambda a, b: [_of("*", b, _of("**", a, _of("-", b, 1.0))), _of("*", _of("**", a, b), _of("log", a))],
}


def derivative(expression: Expression, column: str) -> Expression | None:
    """The derivative in one column. None where it is zero but for jumps."""
    if expression.kind == "column":
        return Expression("number", 1.0) if expression.value == column else None
    summands = [
        _of("*", slope, inner)
        for slope, argument in zip(_slopes(expression), expression.arguments)
        if (inner := derivative(argument, column))
    ]
    return combined("+", summands) if summands else None


def _slopes(expression: Expression) -> list[Expression | float]:
    if expression.kind == "piecewise":
        breaks, origins, rows = expression.value
        if len(rows[0]) == 1:
            return []
        slopes = tuple(tuple(np.polynomial.polynomial.polyder(row).tolist()) for row in rows)
        return [Expression("piecewise", (breaks, origins, slopes), expression.arguments)]
    return _SLOPES[expression.kind](*expression.arguments) if expression.kind in _SLOPES else []
