"""The package's error and warning, and the argument checks that raise the error."""

import difflib
import math
import numbers
import sys
import warnings
from collections.abc import Collection, Iterable, Sequence


class SubdataError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class NoRowsError(SubdataError):
    """No row is usable."""


class SubdataWarning(UserWarning):
    """A doubt about a result. It is also kept in the result's ``warnings``."""


def announce(doubts: Iterable[str]) -> None:
    """Emit each doubt as a warning that points at the first caller outside this package."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("spark_subdata"):
        level, frame = level + 1, frame.f_back
    for doubt in doubts:
        warnings.warn(doubt, SubdataWarning, stacklevel=level)


def first_line(error: object) -> str:
    """Another library's error, short enough to quote."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0].rstrip(".")


def listing(names: Sequence[object], limit: int = 8) -> str:
    shown = ", ".join(repr(str(name)) for name in names[:limit])
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit:,} more"


def unknown_name(kind: str, name: object, known: Collection[str]) -> SubdataError:
    by_folded = {option.casefold(): option for option in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5)
    if nearest:
        return SubdataError(f"There is no {kind} {name!r}. Did you mean {by_folded[nearest[0]]!r}?")
    return SubdataError(f"There is no {kind} {name!r}. Choose from {listing(list(known))}.")


def check_choice(argument: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise SubdataError(f"{argument} must be one of {listing(list(choices), 20)}, not {value!r}.")


def check_integer(argument: str, value: object, minimum: int) -> int:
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
