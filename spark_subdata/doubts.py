"""The kinds of warning. A *doubt* is a warning's text with its kind, before it is raised."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable

from .errors import SubdataWarning
from .redaction import without_secrets


class ValidityWarning(SubdataWarning):
    """A reported number may be wrong. The command's ``--strict`` fails on this and on all its subclasses."""


class InputWarning(ValidityWarning):
    """The table or the formula may not have been read as you meant it."""


class ConvergenceWarning(ValidityWarning):
    """A solver stopped before it reached the solution."""


class SeparationWarning(ValidityWarning):
    """Some terms predict the response perfectly, so their estimates are not finite."""


class VarianceWarning(ValidityWarning):
    """The standard errors rest on a variance that the rows do not have, or there are none."""


class ClusterWarning(ValidityWarning):
    """Rows are related but not clustered, or the clusters are too few for their standard errors."""


class SmallSampleWarning(ValidityWarning):
    """Too few rows, events or units decide an estimate for its interval to hold."""


class BiasWarning(ValidityWarning):
    """The method's own error may be as large as the standard errors."""


class LackOfFitWarning(ValidityWarning):
    """One model does not describe all the rows."""


class InstrumentWarning(ValidityWarning):
    """The instruments are weak, or cannot do what the formula asks of them."""


class ExperimentWarning(ValidityWarning):
    """The arms of an experiment differ in a way that randomisation cannot explain."""


class DroppedRowsWarning(SubdataWarning):
    """Some rows were left out. The result holds for the others."""


class DroppedTermsWarning(SubdataWarning):
    """Some terms were left out as constant or collinear. The result holds for the others."""


class MissingResultWarning(SubdataWarning):
    """A prediction, margin or test cannot be had, and is null or NaN."""


class UsageWarning(SubdataWarning):
    """The result is right, but may not be what you expect."""


CATEGORIES = {
    category.__name__: category for category in (*SubdataWarning.__subclasses__(), *ValidityWarning.__subclasses__())
}
DOUBTS_OF_VALIDITY = ValidityWarning.__subclasses__()


class Doubt(str):
    """A warning's text, which knows the class that it is raised as."""

    category: type[SubdataWarning]

    def __new__(cls, category: type[SubdataWarning], text: str) -> Doubt:
        doubt = super().__new__(cls, text)
        doubt.category = category
        return doubt

    def about(self, subject: str) -> Doubt:
        """The doubt with the subject in place of its braces."""
        return Doubt(self.category, self.format(subject))

    def __reduce__(self) -> tuple:
        return Doubt, (self.category, str(self))


def category_of(doubt: str) -> type[SubdataWarning]:
    """A file from before format version 6 has plain texts, any of which may be about validity."""
    return doubt.category if isinstance(doubt, Doubt) else ValidityWarning


def is_about_validity(doubt: str) -> bool:
    return issubclass(category_of(doubt), ValidityWarning)


def validity_bits(doubts: Iterable[Doubt]) -> int:
    """The doubts' classes as a number for a table's cell, with a bit for each of ``DOUBTS_OF_VALIDITY``."""
    categories = {doubt.category for doubt in doubts}
    return sum(1 << place for place, category in enumerate(DOUBTS_OF_VALIDITY) if category in categories)


def placed(where: str, doubt: Doubt) -> Doubt:
    """The doubt with some words before it, such as the group that it is about."""
    return Doubt(category_of(doubt), where + doubt)


def announce(doubts: Iterable[Doubt]) -> None:
    """Emit each doubt as a warning that points at the first caller outside this package."""
    depth = 1
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("spark_subdata"):
        depth += 1
        frame = frame.f_back
    for doubt in doubts:
        warnings.warn(without_secrets(doubt), category_of(doubt), stacklevel=depth)


def is_an_error(category: type[SubdataWarning]) -> bool:
    """Whether the caller's filters turn these warnings into errors."""
    actions = (action for action, text, kind, *_ in warnings.filters if text is None and issubclass(category, kind))
    return next(actions, None) == "error"
