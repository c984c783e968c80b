"""Dates that are not in ISO form. They are read only where the column shows which number is the month."""

import re

import pyarrow as pa

from ...errors import SubdataError

_MONTHS = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september", "october", "november",
    "december",
)  # fmt: skip
_MONTH_OF = {name[:length]: i for i, name in enumerate(_MONTHS, 1) for length in (3, None)} | {"sept": 9}
_DAY, _MONTH, _NAMED, _YEAR = r"(?P<day>\d\d?)", r"(?P<month>\d\d?)", r"(?P<month>[A-Za-z]{3,9})\.?", r"(?P<year>\d{4})"
_TIME = r"(?:,?[T ](?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:\.\d{1,6})?)?) ?(?P<half>[AaPp][Mm])?)?"
YEAR_FIRST = "year first"
_FORMS = {
    name: re.compile(pattern + _TIME)
    for name, pattern in {
        YEAR_FIRST: f"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}",
        "day first": f"{_DAY}[-/.]{_MONTH}[-/.]{_YEAR}",
        "month first": f"{_MONTH}[-/.]{_DAY}[-/.]{_YEAR}",
        "day, then the month's name": f"{_DAY}[- ]{_NAMED},?[- ]{_YEAR}",
        "the month's name, then day": f"{_NAMED} {_DAY},? {_YEAR}",
    }.items()
}


def _iso(text: str, form: str) -> str | None:
    found = _FORMS[form].fullmatch(text)
    if found is None:
        return None
    month = int(found["month"]) if found["month"].isdigit() else _MONTH_OF.get(found["month"].lower(), 0)
    if not 1 <= month <= len(_MONTHS):
        return None
    date = f"{found['year']}-{month:02}-{int(found['day']):02}"
    if found["hour"] is None:
        return date
    hour = int(found["hour"])
    if found["half"] and hour <= 12:
        hour = hour % 12 + 12 * (found["half"].lower() == "pm")
    return f"{date} {hour:02}{found['rest']}"


def forms_of(text: str) -> list[str]:
    """The forms in which this is a date."""
    return [form for form in _FORMS if _iso(text, form)]


def date_form(name: str, fitting: list[str], first: str, stray: str | None) -> str:
    """The one form that all of a column's values have, given those that fit them all, and any value that has none."""
    if len(fitting) == 1:
        return fitting[0]
    fault = "it is not clear which number is the month" if fitting else "the column has dates in several forms"
    fault = "that is no date with a four-digit year" if stray else fault
    raise SubdataError(
        f"Column {name!r} holds {stray or first!r}, and {fault}. "
        "Write dates in ISO form, as 2024-01-31, or list the column in text=."
    )


def in_iso_form(name: str, values: pa.Array, form: str) -> pa.Array:
    encoded = values.dictionary_encode()
    texts = encoded.dictionary.to_pylist()
    dates = [_iso(text, form) for text in texts]
    if None in dates:
        raise SubdataError(
            f"Column {name!r} holds {texts[dates.index(None)]!r} among dates with the {form}. "
            "Mend it, list it in na=, or list the column in text=."
        )
    return pa.array(dates, pa.string()).take(encoded.indices)
