"""Row-wise arithmetic as data. Text is parsed to a tree of listed operations and never run."""

from __future__ import annotations

import ast
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...errors import SubdataError


class Operation(NamedTuple):
    arity: int
    numpy: Callable[..., np.ndarray]
    sql: str


def _signed_log(x: np.ndarray) -> np.ndarray:
    return np.sign(x) * np.log(np.where(x == 0, 1.0, np.abs(x)))


def _comparison(compare: Callable[..., np.ndarray], symbol: str) -> Operation:
    def indicator(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))

    return Operation(2, indicator, f"CAST(nanvl({{0}}, NULL) {symbol} nanvl({{1}}, NULL) AS DOUBLE)")


FUNCTIONS = {
    "I": Operation(1, np.positive, "{0}"),
    "abs": Operation(1, np.abs, "abs({0})"),
    "sign": Operation(1, np.sign, "signum({0})"),
    "sqrt": Operation(1, np.sqrt, "sqrt({0})"),
    "exp": Operation(1, np.exp, "exp({0})"),
    "log": Operation(1, np.log, "ln({0})"),
    "log2": Operation(1, np.log2, "log2({0})"),
    "log10": Operation(1, np.log10, "log10({0})"),
    "log1p": Operation(1, np.log1p, "log1p({0})"),
    "signed_log": Operation(1, _signed_log, "IF({0} = 0, 0D, signum({0}) * ln(abs({0})))"),
    "sin": Operation(1, np.sin, "sin({0})"),
    "cos": Operation(1, np.cos, "cos({0})"),
    "tanh": Operation(1, np.tanh, "tanh({0})"),
}
OPERATIONS = FUNCTIONS | {
    "negate": Operation(1, np.negative, "(- {0})"),
    "+": Operation(2, np.add, "({0} + {1})"),
    "-": Operation(2, np.subtract, "({0} - {1})"),
    "*": Operation(2, np.multiply, "({0} * {1})"),
    "/": Operation(2, np.divide, "try_divide({0}, {1})"),
    "**": Operation(2, np.power, "power({0}, {1})"),
    "<": _comparison(np.less, "<"),
    "<=": _comparison(np.less_equal, "<="),
    ">": _comparison(np.greater, ">"),
    ">=": _comparison(np.greater_equal, ">="),
    "==": _comparison(np.equal, "="),
    "!=": _comparison(np.not_equal, "!="),
}
# Each stands for arithmetic with constants that a pass must find.
STANDARDISERS = ("center", "scale")
_SYMBOLS: dict[type, str] = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**",
    ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!=",
}  # fmt: skip
_OPPOSITES = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}

# A column, and one of its levels.
Match = tuple[str, str | int | float]


@dataclass(frozen=True)
class Expression:
    """A node of row-wise arithmetic: one of ``OPERATIONS`` with its ``arguments``, or a leaf with its ``value``.

    - "column": its name. "number": the number.
    - "match": a column and a level. It is 1 where the column has that level.
    - "piecewise": a polynomial in its one argument, as the breaks, and each piece's origin and coefficients.
    """

    kind: str
    value: Any = None
    arguments: tuple[Expression, ...] = ()

    def __post_init__(self) -> None:
        # Saved models are rebuilt through here too.
        if self.kind == "column":
            valid = isinstance(self.value, str)
        elif self.kind == "number":
            valid = isinstance(self.value, float) and math.isfinite(self.value)
        elif self.kind == "match":
            valid = isinstance(self.value, tuple) and list(map(type, self.value)) in (
                [str, str],
                [str, int],
                [str, float],
            )
        elif self.kind == "piecewise":
            valid = len(self.arguments) == 1 and _are_pieces(*self.value)
        elif self.kind in STANDARDISERS:
            valid = len(self.arguments) == 1
        else:
            valid = self.kind in OPERATIONS and len(self.arguments) == OPERATIONS[self.kind].arity
        if not valid:
            raise SubdataError(f"{self.kind!r} cannot be used with these arguments in a formula.")

    def _values_of(self, kind: str) -> list[Any]:
        if self.kind == kind:
            return [self.value]
        return list(dict.fromkeys(value for argument in self.arguments for value in argument._values_of(kind)))

    @property
    def numeric_columns(self) -> list[str]:
        return self._values_of("column")

    @property
    def matches(self) -> list[Match]:
        return self._values_of("match")

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.numeric_columns, *(name for name, _ in self.matches)]))

    @property
    def is_comparison(self) -> bool:
        return self.arguments[0].is_comparison if self.kind == "I" else self.kind in ("match", *_OPPOSITES)

    @property
    def opposite(self) -> Expression:
        """The comparison that is true where this one is false."""
        return Expression(_OPPOSITES[self.kind], None, self.arguments)

    @property
    def standardisers(self) -> list[Expression]:
        """The innermost calls of center() and scale()."""
        inner = [each for argument in self.arguments for each in argument.standardisers]
        return inner or [self] * (self.kind in STANDARDISERS)

    def replacing(self, nodes: Mapping[Expression, Expression]) -> Expression:
        """The expression with other nodes in place of these."""
        if self in nodes or not self.arguments:
            return nodes.get(self, self)
        return Expression(self.kind, self.value, tuple(argument.replacing(nodes) for argument in self.arguments))

    def evaluate(self, columns: Mapping[Any, np.ndarray]) -> np.ndarray:
        """Compute the value from the numeric columns and matches. Where undefined, it is silently NaN or infinite."""
        if self.kind in ("column", "match"):
            return columns[self.value]
        if self.kind == "number":
            return np.asarray(self.value)
        with np.errstate(all="ignore"):
            arguments = [argument.evaluate(columns) for argument in self.arguments]
            if self.kind == "piecewise":
                return _piecewise(arguments[0], *self.value)
            return OPERATIONS[self.kind].numpy(*arguments)


def _are_pieces(breaks: Sequence[float], origins: Sequence[float], rows: Sequence[Sequence[float]]) -> bool:
    are_numbers = all(
        isinstance(each, float) and math.isfinite(each) for each in itertools.chain(breaks, origins, *rows)
    )
    return are_numbers and len(breaks) + 1 == len(origins) == len(rows) and len(set(map(len, rows))) == 1


def _piecewise(
    x: np.ndarray, breaks: Sequence[float], origins: Sequence[float], rows: Sequence[Sequence[float]]
) -> np.ndarray:
    piece = np.searchsorted(breaks, x, side="right") if breaks else 0
    distance = x - np.take(origins, piece)
    value = np.zeros(np.shape(x))
    for of_power in np.transpose(rows)[::-1]:
        value = value * distance + of_power.take(piece)
    return value


def combined(operation: str, expressions: Sequence[Expression]) -> Expression:
    return functools.reduce(lambda a, b: Expression(operation, None, (a, b)), expressions)


def column_expression(name: str) -> Expression:
    return Expression("column", name)


def from_syntax(node: ast.expr, column_of: Mapping[str, str], label: str) -> Expression:
    """Translate parsed text, in which ``column_of`` maps each identifier to its column."""

    def operation(kind: str, *arguments: ast.expr) -> Expression:
        return Expression(kind, None, tuple(from_syntax(each, column_of, label) for each in arguments))

    match node:
        case ast.Name(id=name) if name in column_of:
            return column_expression(column_of[name])
        case ast.Constant(value=int() | float() as number) if abs(number) < 1e308:
            return Expression("number", float(number))
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return operation("negate" if isinstance(sign, ast.USub) else "I", operand)
        case ast.BinOp(left=left, op=symbol, right=right) if type(symbol) in _SYMBOLS:
            return operation(_SYMBOLS[type(symbol)], left, right)
        case (
            ast.Compare(
                left=ast.Name(id=name),
                ops=[ast.Eq() | ast.NotEq() as test],
                comparators=[ast.Constant(value=str(text))],
            )
            | ast.Compare(
                left=ast.Constant(value=str(text)),
                ops=[ast.Eq() | ast.NotEq() as test],
                comparators=[ast.Name(id=name)],
            )
        ) if name in column_of:
            match = Expression("match", (column_of[name], text))
            return match if isinstance(test, ast.Eq) else combined("==", [match, Expression("number", 0.0)])
        case ast.Compare(left=left, ops=[comparison], comparators=[right]) if type(comparison) in _SYMBOLS:
            return operation(_SYMBOLS[type(comparison)], left, right)
        case ast.Call(
            func=ast.Name(id=name) | ast.Attribute(ast.Name(id="np" | "numpy"), name), args=[argument], keywords=[]
        ) if name in FUNCTIONS or name in STANDARDISERS:
            return operation(name, argument)
    raise SubdataError(
        f"{label!r} is not allowed in a formula. Use columns, numbers, + - * / **, comparisons, C(), cut(), poly(), "
        f"bs(), ns() and {', '.join([*STANDARDISERS, *FUNCTIONS])}, or compute the column beforehand."
    )


def number_expression(value: float) -> Expression:
    return Expression("number", float(value))
