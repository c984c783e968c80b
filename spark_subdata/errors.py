"""The package's error and warning, and the argument checks that raise the error."""

import difflib
import math
import numbers
from collections.abc import Collection, Iterable, Sequence

from .redaction import without_secrets

INPUT_CHANGED = (
    "The input changed between two passes over it. Fit on a fixed snapshot: write it out or checkpoint it first."
)


class SubdataError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""

    def __init__(self, message: str = "") -> None:
        # Messages quote paths and other libraries' errors, either of which may hold a key.
        super().__init__(without_secrets(message))


class NoRowsError(SubdataError):
    """No row is usable."""


class RepeatedRowsError(SubdataError):
    """The rows that were given to ``update`` are in the fit already."""


class UnsupportedTableError(SubdataError):
    """The table needs something that only Spark's own reader has."""


class SubdataWarning(UserWarning):
    """A doubt about a result. It is also kept in the result's ``warnings``."""


def first_line(error: object) -> str:
    """Another library's error, short enough to quote."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0].rstrip(".")


def listing(names: Sequence[object], limit: int = 8) -> str:
    """The first few names, quoted, and how many more there are."""
    shown = ", ".join(repr(str(name)) for name in names[:limit])
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit:,} more"


def unknown_name(kind: str, name: object, known: Collection[str]) -> SubdataError:
    """The error for a name that is not known, with the nearest that is."""
    by_folded = {option.casefold(): option for option in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5)
    if nearest:
        return SubdataError(f"There is no {kind} {name!r}. Did you mean {by_folded[nearest[0]]!r}?")
    return SubdataError(f"There is no {kind} {name!r}. Choose from {listing(list(known))}.")


def as_list(value: str | Iterable[str] | None) -> list[str]:
    """An argument that may be one name, several or none."""
    return [value] if isinstance(value, str) else [] if value is None else list(value)


def check_choice(argument: str, value: object, choices: Collection[str]) -> None:
    """Refuse anything but one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise SubdataError(f"{argument} must be one of {listing(list(choices), 20)}, not {value!r}.")


def check_integer(argument: str, value: object, minimum: int) -> int:
    """The value as an int. Anything but a whole number of at least ``minimum`` is refused."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise SubdataError(f"{argument} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def check_number(
    argument: str, value: object, low: float = -math.inf, high: float = math.inf, ends: str = "()"
) -> float:
    """Check that ``value`` lies between the bounds; ``ends`` says which are included, as in "[)"."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if low < number < high or (number == low and ends[0] == "[") or (number == high and ends[1] == "]"):
            return number
    raise SubdataError(f"{argument} must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}, not {value!r}.")
