"""Row-wise arithmetic as data. Text is parsed to a tree of listed operations and never run."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..errors import SubdataError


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
_SYMBOLS: dict[type, str] = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**",
    ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!=",
}  # fmt: skip


@dataclass(frozen=True)
class Expression:
    """A "column" or "number" with its ``value``, or one of ``OPERATIONS`` with its ``arguments``."""

    kind: str
    value: Any = None  # The column's name, or the number.
    arguments: tuple[Expression, ...] = ()

    def __post_init__(self) -> None:
        # Saved models are rebuilt through here too.
        if self.kind == "column":
            valid = isinstance(self.value, str)
        elif self.kind == "number":
            valid = isinstance(self.value, float) and math.isfinite(self.value)
        else:
            valid = self.kind in OPERATIONS and len(self.arguments) == OPERATIONS[self.kind].arity
        if not valid:
            raise SubdataError(f"{self.kind!r} cannot be used with these arguments in a formula.")

    @property
    def columns(self) -> list[str]:
        if self.kind == "column":
            return [self.value]
        return list(dict.fromkeys(name for argument in self.arguments for name in argument.columns))

    def evaluate(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """Its value for each row. It is NaN or infinite, with no warning, where it is undefined."""
        if self.kind == "column":
            return columns[self.value]
        if self.kind == "number":
            return np.asarray(self.value)
        with np.errstate(all="ignore"):
            return OPERATIONS[self.kind].numpy(*(argument.evaluate(columns) for argument in self.arguments))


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
        case ast.Compare(left=left, ops=[comparison], comparators=[right]) if type(comparison) in _SYMBOLS:
            return operation(_SYMBOLS[type(comparison)], left, right)
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in FUNCTIONS:
            return operation(name, argument)
    raise SubdataError(
        f"{label!r} is not allowed in a formula. Use columns, numbers, + - * / **, comparisons, C() "
        f"and {', '.join(FUNCTIONS)}, or compute the column beforehand."
    )
