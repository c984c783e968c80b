"""The text of a filter as a condition. It is parsed, and never run or passed on as SQL."""

import datetime
import decimal
import functools
import re

import pyparsing as pp

from .conditions import NEVER, All, Among, AnyOf, ColumnComparison, Comparison, Condition, IsNull
from .literals import Literal, UnsupportedFilterError, parse_time

_OPERATORS = {"=": "=", "==": "=", "!=": "!=", "<>": "!=", "<": "<", "<=": "<=", ">": ">", ">=": ">="}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_RESERVED = "and or not in is null between true false"


class _Column(str):
    """A name, as opposed to a string."""


def parse_filter(text: object) -> Condition:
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
        "columns and constants. For anything else, filter a DataFrame."
    )


def _word(word: str) -> pp.ParserElement:
    return pp.Regex(rf"(?i){word}\b").suppress()


def _unquoted(quoted: str) -> str:
    mark = quoted[0]
    return re.sub(rf"\\(.)|{mark}({mark})", lambda escape: escape[1] or escape[2], quoted[1:-1])


def _literal() -> pp.ParserElement:
    quoted = r"""'([^'\\]|\\['"\\]|'')*'|"([^"\\]|\\['"\\]|"")*\""""
    string = pp.Regex(quoted).set_parse_action(lambda found: [_unquoted(found[0])])
    # As in Spark, only an exponent makes a number inexact.
    number = pp.Regex(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?!\w)").set_parse_action(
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
    return (bare | in_backticks).set_parse_action(lambda found: [_Column(found[0])])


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
        column.copy().add_parse_action(lambda found: Comparison(found[0], "=", True)),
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
    if isinstance(left, _Column):
        return (
            ColumnComparison(left, operator, right) if isinstance(right, _Column) else Comparison(left, operator, right)
        )
    if isinstance(right, _Column):
        return Comparison(right, _MIRRORED.get(operator, operator), left)
    raise UnsupportedFilterError(
        f"where= compares the constants {str(left)!r} and {str(right)!r}. Write a column's name bare or in `backticks`."
    )


def _among(column: str, is_negated: bool, *literals: Literal | None) -> Condition:
    values = tuple(value for value in literals if value is not None)
    parts = [Among(column, values)] if values else []
    among = AnyOf((*parts, NEVER) if len(values) < len(literals) else tuple(parts))
    return among.negated() if is_negated else among


def _between(column: str, is_negated: bool, low: Literal | None, high: Literal | None) -> Condition:
    between = All((_comparison(column, ">=", low), _comparison(column, "<=", high)))
    return between.negated() if is_negated else between
