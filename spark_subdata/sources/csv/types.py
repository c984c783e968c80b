"""CSV text to typed columns. What is doubtful is refused by name, never guessed."""

from __future__ import annotations

import unicodedata
from collections import Counter
from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from ...design.columns.kinds import MAX_EXACT_INTEGER
from ...errors import SubdataError
from .cells import is_filled
from .dates import YEAR_FIRST, date_form, forms_of, in_iso_form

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
_WHOLE = r"^[-+]?\d+$"
# Most cells of most files are like this, which spares them every other test.
_PLAIN_FRACTION = r"^-?\d{1,15}\.(\d\d?|\d{4,})([eE][-+]?\d+)?$"
_LONG_WHOLE = r"^-?\d{16,}(\.0*)?$"
# A code with a leading zero or plus, or more digits before the point than a double has.
_MORE_THAN_A_NUMBER = r"^(0\d+|\+\d{5,}|-?\d{16,}\.\d*[1-9]\d*)$"
_LONG_IDENTIFIERS = pa.decimal128(38, 0)
_INT64_RANGE = range(-(2**63), 2**63)
_MIN_BOOLEAN_SHARE = 0.9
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


def _cleaned(text: pa.Array, na: tuple[str, ...]) -> pa.Array:
    return _without(pc.utf8_trim_whitespace(text), ["", *na])


@dataclass
class Traits:
    """How many of a column's cells look like each kind of value. Those of any pieces of a table merge."""

    counts: Counter[str] = field(default_factory=Counter)
    date_forms: Counter[str] = field(default_factory=Counter)
    # The first value, the first that is no date, and the first that a number would spell otherwise.
    examples: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, text: pa.Array, na: tuple[str, ...]) -> Traits:
        traits = cls()
        traits.counts["not blank"] = pc.sum(is_filled(text), min_count=0).as_py()
        values = _without(_cleaned(text, na), _NUMERIC_NA).drop_null()
        if not len(values):
            return traits
        traits.counts["all"] = len(values)
        traits.examples["first"] = values[0].as_py()
        others = values.filter(pc.invert(_matches(values, _PLAIN_FRACTION)))
        traits.counts.update(dict.fromkeys(("like a number", ".", "only ."), len(values) - len(others)))
        if len(others):
            traits._count(*pc.value_counts(others).flatten())
        return traits

    def _count(self, distinct: pa.Array, times: pa.Array) -> None:
        by_point, by_comma = (_matches(distinct, _number_pattern(mark)) for mark in ".,")
        either = pc.and_(by_point, by_comma)
        is_iso, is_other_date = _matches(distinct, _ISO_DATE), _matches(distinct, _OTHER_DATE)
        found = {
            ".": by_point,
            ",": by_comma,
            "only .": pc.and_not(by_point, by_comma),
            "only ,": pc.and_not(by_comma, by_point),
            "either, with .": pc.and_(either, pc.match_substring(distinct, ".")),
            "either, with ,": pc.and_(either, pc.match_substring(distinct, ",")),
            "like a number": _matches(distinct, _NUMBER_LIKE),
            "whole": _matches(distinct, _WHOLE),
            "boolean": _matches(distinct, _BOOLEAN),
            "ISO date": is_iso,
            "ISO time": _matches(distinct, r"^\d{4}-\d\d-\d\d[T ]\d"),
            "ISO zone": _matches(distinct, r"^\d{4}-\d\d-\d\d[T ]\d.*[Z+-]"),
            "like a date": is_other_date,
            "time of day": pc.match_substring(distinct, ":"),
        }
        self.counts.update({name: pc.sum(times.filter(mask), min_count=0).as_py() for name, mask in found.items()})
        long_numbers = distinct.filter(_matches(distinct, r"^[-+]?\d{19,}$")).to_pylist()
        self.counts["beyond int64"] = sum(int(Decimal(each)) not in _INT64_RANGE for each in long_numbers)

        for code in distinct.filter(_matches(distinct, _MORE_THAN_A_NUMBER))[:1].to_pylist():
            self.examples["respelt"] = code

        self.date_forms[YEAR_FIRST] = self.counts["ISO date"]
        for stray in distinct.filter(pc.invert(is_other_date))[:1].to_pylist():
            self.examples["no date"] = stray
        may_be_date = pc.and_not(is_other_date, is_iso)
        for text, count in zip(distinct.filter(may_be_date).to_pylist(), times.filter(may_be_date).to_pylist()):
            forms = forms_of(text)
            self.date_forms.update(dict.fromkeys(forms, count))
            if not forms:
                self.examples.setdefault("no date", text)

    def merge(self, later: Traits) -> None:
        self.counts.update(later.counts)
        self.date_forms.update(later.date_forms)
        self.examples = later.examples | self.examples

    def share(self, trait: str) -> float:
        """The share of the cells that have this trait, among those that are not missing."""
        return self.counts[trait] / self.counts["all"]


def detect_decimal(columns: list[Traits], delimiter: str) -> str | None:
    """The decimal mark, or None where 1,234 or 1.234 could be read either way."""
    counts = sum((column.counts for column in columns), Counter[str]())
    if counts["only ."] or counts["only ,"]:
        return "." if counts["only ."] >= counts["only ,"] else ","
    return None if counts["either, with ,"] or (delimiter == ";" and counts["either, with ."]) else "."


class ColumnType(NamedTuple):
    arrow_type: pa.DataType
    date_form: str | None = None  # Of dates that are not in ISO form.


@dataclass(frozen=True)
class Typing:
    """The rules by which one table's text becomes values."""

    decimal: str | None
    na: tuple[str, ...]

    def infer(self, name: str, traits: Traits) -> ColumnType:
        """The type that most of a column's cells have."""
        counts = traits.counts
        if not counts["all"]:
            return ColumnType(pa.float64())
        if traits.share("ISO date") > 0.5:
            zone = "UTC" if counts["ISO zone"] else None
            return ColumnType(pa.timestamp("us", zone) if counts["ISO time"] else pa.date32())
        if traits.share("like a date") > 0.5 and traits.share(self.decimal or ".") < 1:
            fitting = [form for form, count in traits.date_forms.items() if count == counts["all"]]
            form = date_form(name, fitting, traits.examples["first"], traits.examples.get("no date"))
            return ColumnType(pa.timestamp("us") if counts["time of day"] else pa.date32(), form)
        if traits.share("whole") == 1:
            return ColumnType(_LONG_IDENTIFIERS if counts["beyond int64"] else pa.int64())
        if traits.share("like a number") >= 0.5:
            return ColumnType(pa.float64())
        return ColumnType(pa.bool_() if traits.share("boolean") > _MIN_BOOLEAN_SHARE else pa.string())

    def convert(self, name: str, text: pa.Array, column_type: ColumnType) -> pa.Array:
        """The column in this type. A cell that does not fit it is refused."""
        target = column_type.arrow_type
        values = _cleaned(text, self.na)
        if target == pa.string():
            return _composed(values)
        values = _without(values, _NUMERIC_NA)
        if target == pa.bool_():
            return _checked(name, values, _BOOLEAN, "true or false").cast(target)
        if column_type.date_form:
            values = in_iso_form(name, values, column_type.date_form)
        if target not in _DATE_TYPES:
            values = self._plain_numbers(name, values)
        try:
            typed = values.cast(target)
        except pa.ArrowInvalid as error:
            raise SubdataError(f"Column {name!r} cannot be read ({error}). Mend it, or list it in text=.") from None
        if target == pa.float64():
            _refuse_rounded_identifiers(name, values.filter(pc.greater_equal(pc.abs(typed), float(MAX_EXACT_INTEGER))))
        return typed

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


def _refuse_rounded_identifiers(name: str, large_numbers: pa.Array) -> None:
    """A whole number with more digits than any double is printed with is no measurement."""
    for text in large_numbers.filter(_matches(large_numbers, _LONG_WHOLE)).to_pylist():
        if Decimal(text) not in (Decimal(float(text)), Decimal(repr(float(text)))):
            raise SubdataError(
                f"Column {name!r} holds {text!r} beside numbers that are not plain and whole, and a double would round "
                "it. If it is an identifier, list the column in text=."
            )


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
