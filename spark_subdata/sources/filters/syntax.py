"""The text of a filter as a condition. Only what this grammar takes is ever handed to Spark."""

import contextlib
import datetime
import decimal
import functools
import re
from typing import NamedTuple

import pyparsing as pp

from .conditions import (
    IN,
    NEVER,
    All,
    AnyOf,
    ColumnComparison,
    Condition,
    IsNull,
    Literal,
    UnsupportedFilterError,
    ValueTest,
)

NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_QUOTED = re.compile(r"""'([^'\\]|\\['"\\]|'')*'|"([^"\\]|\\['"\\]|"")*\"""")
_TIME = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d{1,6})?(Z|[-+](0\d|1[0-7]):\d\d)?)?)?", re.ASCII)
_OPERATORS = {"=": "=", "==": "=", "!=": "!=", "<>": "!=", "<": "<", "<=": "<=", ">": ">", ">=": ">="}
MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_RESERVED = "and or not in is null between true false"


class _Column(str):
    """A name, as opposed to a string."""


class FieldPath(_Column):
    """The dotted name of a field within a column."""


class Filter(NamedTuple):
    text: str
    condition: Condition

    @property
    def has_doubled_quote(self) -> bool:
        return any(2 * found[0][0] in found[0][1:-1] for found in _QUOTED.finditer(self.text))


def read_filter(where: str | None) -> Filter | None:
    return None if where is None else Filter(where, _parse(where))


def parse_time(text: str) -> datetime.datetime:
    with contextlib.suppress(ValueError):
        if _TIME.fullmatch(text):
            return datetime.datetime.fromisoformat(text)
    raise UnsupportedFilterError(f"where= has {text!r} for a date or time. Write it as '2024-01-31 23:59:00'.")


def _parse(text: object) -> Condition:
    if not isinstance(text, str):
        raise UnsupportedFilterError(f"where must be text, such as 'year >= 2023', not a {type(text).__name__}.")
    try:
        return _grammar().parse_string(text, parse_all=True)[0]
    except pp.ParseBaseException as error:
        place = f"from {text[error.loc : error.loc + 20]!r} on" if text[error.loc :].strip() else "at its end"
    except RecursionError:
        place = "for its many nested brackets"
    raise UnsupportedFilterError(
        f"Cannot read where={text!r} {place}. It takes comparisons, BETWEEN, IN, IS NULL, AND, OR and NOT, on "
        "columns and constants. In text, a backslash may escape only a quote or itself. For more, filter a DataFrame."
    )


def _word(word: str) -> pp.ParserElement:
    return pp.Regex(rf"(?i){word}\b").suppress()


def _unquoted(quoted: str) -> str:
    mark = quoted[0]
    return re.sub(rf"\\(.)|{mark}({mark})", lambda escape: escape[1] or escape[2], quoted[1:-1])


def _literal() -> pp.ParserElement:
    string = pp.Regex(_QUOTED).set_parse_action(lambda found: [_unquoted(found[0])])
    # As in Spark, only an exponent makes a number inexact.
    number = pp.Regex(rf"(?a:{NUMBER.pattern})(?!\w)").set_parse_action(
        lambda found: [float(found[0]) if "e" in found[0].lower() else decimal.Decimal(found[0])]
    )
    date = (_word("date") + string).set_parse_action(lambda found: [_date(found[0])])
    timestamp = (_word("timestamp") + string).set_parse_action(lambda found: [parse_time(found[0])])
    constants = [
        _word(word).set_parse_action(pp.replace_with(value))
        for word, value in {"true": True, "false": False, "null": None}.items()
    ]
    return pp.MatchFirst([string, number, date, timestamp, *constants])


def _date(text: str) -> datetime.date:
    return parse_time(text).date()


def _column() -> pp.ParserElement:
    bare = pp.Regex(rf"(?i)(?!({'|'.join(_RESERVED.split())})\b)[^\W\d]\w*")
    in_backticks = pp.Regex(r"`([^`]|``)+`").set_parse_action(lambda found: found[0][1:-1].replace("``", "`"))
    name = bare | in_backticks
    path = name + pp.ZeroOrMore(pp.Suppress(".") + name)
    return path.set_parse_action(lambda found: [(FieldPath if len(found) > 1 else _Column)(".".join(found))])


@functools.cache
def _grammar() -> pp.ParserElement:
    literal = _literal()
    column = _column()
    operand = literal | column
    negation = pp.Opt(_word("not").set_parse_action(pp.replace_with(True)), default=False)
    literals = pp.Suppress("(") + literal + pp.ZeroOrMore(pp.Suppress(",") + literal) + pp.Suppress(")")

    condition = pp.Forward()
    test = pp.MatchFirst([
        (operand + pp.one_of(list(_OPERATORS)) + operand).set_parse_action(lambda found: _comparison(*found)),
        (column + _word("is") + negation + _word("null")).set_parse_action(lambda found: IsNull(*found)),
        (column + negation + _word("in") + literals).set_parse_action(lambda found: _among(*found)),
        (column + negation + _word("between") + operand + _word("and") + operand).set_parse_action(
            lambda found: _between(*found)
        ),
        column.copy().add_parse_action(lambda found: ValueTest(found[0], "=", (True,))),
        pp.Suppress("(") + condition + pp.Suppress(")"),
    ])  # fmt: skip
    factor = pp.Forward()
    factor <<= (_word("not") + factor).set_parse_action(lambda found: found[0].negated()) | test
    term = (factor + pp.ZeroOrMore(_word("and") + factor)).set_parse_action(lambda found: All(tuple(found)))
    condition <<= (term + pp.ZeroOrMore(_word("or") + term)).set_parse_action(lambda found: AnyOf(tuple(found)))
    return condition.parse_with_tabs()


def _comparison(left: Literal | None, symbol: str, right: Literal | None) -> Condition:
    operator = _OPERATORS[symbol]
    if left is None or right is None:
        return NEVER
    if isinstance(left, _Column) and isinstance(right, _Column):
        return ColumnComparison(left, operator, right)
    if isinstance(left, _Column):
        return ValueTest(left, operator, (right,))
    if isinstance(right, _Column):
        return ValueTest(right, MIRRORED.get(operator, operator), (left,))
    raise UnsupportedFilterError(
        f"where= compares the constants {str(left)!r} and {str(right)!r}. Write a column's name bare or in `backticks`."
    )


def _among(column: str, is_negated: bool, *literals: Literal | None) -> Condition:
    values = tuple(value for value in literals if value is not None)
    parts = [ValueTest(column, IN, values)] if values else []
    among = AnyOf((*parts, NEVER) if len(values) < len(literals) else tuple(parts))
    return among.negated() if is_negated else among


def _between(column: str, is_negated: bool, low: Literal | None, high: Literal | None) -> Condition:
    between = All((_comparison(column, ">=", low), _comparison(column, "<=", high)))
    return between.negated() if is_negated else between
