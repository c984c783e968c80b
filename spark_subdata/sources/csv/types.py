"""CSV text to typed columns. What is doubtful is refused by name, never guessed."""

from __future__ import annotations

import contextlib
import unicodedata
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from ...errors import SubdataError
from .dates import date_form, in_iso_form

NA_MARKERS = ("NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "\\N")
# These mean "missing" only among numbers: elsewhere they may be categories.
_NUMERIC_NA = ["-", "--", "?", ".", "None", "none", "na", "n.a.", "NAN", "Null", "\u2013", "\u2014"]
_GROUPING = " '\u00a0\u202f\u2019"
_NUMBER_LIKE = r"^['(]?[-+\x{2212}]?[$€£¥]? ?[-+]?[\d.,' \x{a0}\x{202f}\x{2019}]*\d\.?([eE][-+]?\d+)? ?[%$€£¥)-]?$"
_ISO_DATE = r"^\d{4}-\d\d-\d\d([T ]\d|$)"
_OTHER_DATE = (
    r"^(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- ]\pL{3,}\.?,?[- ]\d{2,4}|\pL{3,}\.? \d{1,2},? \d{4})([ ,T]|$)"
)
_HALF_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
_BOOLEAN = "(?i)^(true|false)$"
_ROWS_FOR_DECIMAL = 2_000
_ROWS_FOR_TYPE = 200_000
_DATE_TYPES = (pa.date32(), pa.timestamp("us"), pa.timestamp("us", "UTC"))


def _matches(values: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(values, pattern)


def _share(values: pa.Array, pattern: str) -> float:
    return pc.mean(_matches(values, pattern).cast(pa.int8())).as_py() or 0.0


def _without(values: pa.Array, markers: list[str]) -> pa.Array:
    return pc.if_else(pc.is_in(values, pa.array(markers, values.type)), pa.scalar(None, values.type), values)


def _number_pattern(decimal: str) -> str:
    grouping = _GROUPING + ("," if decimal == "." else ".")
    whole = rf"(\d+|[1-9]\d{{0,2}}([{grouping}]\d{{3}})+)"
    return rf"(?i)^[-+\x{{2212}}]?(({whole}([{decimal}]\d*)?|[{decimal}]\d+)(e[-+]?\d+)?|inf|infinity)$"


def detect_decimal(columns: list[pa.Array], delimiter: str) -> str | None:
    """The decimal mark, or None where 1,234 or 1.234 could be read either way."""
    values = pc.utf8_trim_whitespace(pa.concat_arrays([column[:_ROWS_FOR_DECIMAL] for column in columns]))
    as_point = _matches(values, _number_pattern("."))
    as_comma = _matches(values, _number_pattern(","))
    only_point = pc.sum(pc.and_not(as_point, as_comma)).as_py() or 0
    only_comma = pc.sum(pc.and_not(as_comma, as_point)).as_py() or 0
    if only_point or only_comma:
        return "." if only_point >= only_comma else ","
    either = values.filter(as_point)
    return None if _share(either, ",") or (delimiter == ";" and _share(either, r"\.")) else "."


@dataclass(frozen=True)
class Typing:
    """The rules by which one table's text becomes values."""

    decimal: str | None
    na: tuple[str, ...]
    # By column, as ``infer`` finds them.
    date_forms: dict[str, str] = field(default_factory=dict)

    def _cleaned(self, text: pa.Array) -> pa.Array:
        return _without(pc.utf8_trim_whitespace(text), ["", *self.na])

    def infer(self, name: str, text: pa.Array) -> pa.DataType:
        """The type that most of a column's cells have."""
        values = _without(self._cleaned(text)[:_ROWS_FOR_TYPE], _NUMERIC_NA).drop_null()
        if not len(values):
            return pa.float64()
        if _share(values, _ISO_DATE) > 0.5:
            for candidate in _DATE_TYPES:
                with contextlib.suppress(pa.ArrowInvalid):
                    return values.filter(_matches(values, _ISO_DATE)).cast(candidate).type
            return pa.timestamp("us")
        if _share(values, _OTHER_DATE) > 0.5 and _share(values, _number_pattern(self.decimal or ".")) < 1:
            self.date_forms[name] = date_form(name, _without(self._cleaned(text), _NUMERIC_NA).drop_null())
            return pa.timestamp("us") if _share(self._cleaned(text), ":") else pa.date32()
        if _share(values, _NUMBER_LIKE) >= 0.5:
            return pa.int64() if _share(self._cleaned(text), r"^[-+]?\d{1,19}$") == 1 else pa.float64()
        return pa.bool_() if _share(values, _BOOLEAN) > 0.9 else pa.string()

    def convert(self, name: str, text: pa.Array, target: pa.DataType) -> pa.Array:
        """The column in this type. A cell that does not fit it is refused."""
        values = self._cleaned(text)
        if target == pa.string():
            return _composed(values)
        values = _without(values, _NUMERIC_NA)
        if target == pa.bool_():
            return _checked(name, values, _BOOLEAN, "true or false").cast(target)
        if name in self.date_forms:
            values = in_iso_form(name, values, self.date_forms[name])
        if target not in _DATE_TYPES:
            values = self._plain_numbers(name, values)
        try:
            return values.cast(target)
        except pa.ArrowInvalid as error:
            raise SubdataError(f"Column {name!r} cannot be read ({error}). Mend it, or list it in text=.") from None

    def _plain_numbers(self, name: str, values: pa.Array) -> pa.Array:
        if self.decimal is None and len(doubtful := values.filter(_matches(values, r"\d[.,]\d"))):
            raise SubdataError(
                f"Column {name!r} holds {doubtful[0].as_py()!r}, whose mark could be decimal or for thousands. "
                "Pass decimal='.' or decimal=','."
            )
        if self.decimal != "," and _share(values, r"^-?\d+(\.\d+)?([eE][-+]?\d+)?$") == 1:
            return values
        values = _checked(
            name, _with_leading_signs(_in_half_width(values)), _number_pattern(self.decimal or "."), "a number"
        )
        values = pc.replace_substring_regex(values, f"^\\+|[{_GROUPING}{'.' if self.decimal == ',' else ','}]", "")
        return pc.replace_substring(pc.replace_substring(values, ",", "."), "\u2212", "-")


def _in_half_width(values: pa.Array) -> pa.Array:
    """East Asian keyboards type digits and signs at full width."""
    if not _share(values, r"[\x{ff01}-\x{ff5e}]"):
        return values
    return pa.array([text and text.translate(_HALF_WIDTH) for text in values.to_pylist()], pa.string())


def _with_leading_signs(values: pa.Array) -> pa.Array:
    """Accountants write a negative number in brackets, and some programs with its sign last."""
    return pc.replace_substring_regex(values, r"^(?:\((\d[^()]*)\)|(\d.*)-)$", r"-\1\2")


def _composed(values: pa.Array) -> pa.Array:
    """One spelling of each accented letter. Older pyarrow's own normalisation only decomposes."""
    if pc.all(pc.string_is_ascii(values)).as_py() is not False:
        return values.cast(pa.string())
    encoded = values.dictionary_encode()
    distinct = [unicodedata.normalize("NFC", text) for text in encoded.dictionary.to_pylist()]
    return pa.array(distinct, pa.string()).take(encoded.indices)


def _checked(name: str, values: pa.Array, pattern: str, expected: str) -> pa.Array:
    strays = values.filter(pc.invert(_matches(values, pattern)))
    if len(strays):
        raise SubdataError(
            f"Column {name!r} holds {strays[0].as_py()!r} where {expected} belongs. "
            "Mend it, list it in na=, or list the column in text=."
        )
    return values
