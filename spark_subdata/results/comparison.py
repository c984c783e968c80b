"""``sd.compare``: fits side by side."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import pandas as pd

from ..errors import SubdataError
from .display import html
from .display.text import Shown, as_text
from .fits.regression import Fit

_COLUMNS = ["estimate", "std_error", "p_value"]
_FACTS = [
    "Family",
    "Event",
    "Reference",
    "Quantile",
    "Rows",
    "Covariance",
    "Clusters",
    "Absorbed",
    "Subdata",
    "AIC",
    "R-squared",
]


class Comparison:
    """Fits side by side. They show as text at a prompt, and as HTML in a notebook."""

    def __init__(self, fits: Mapping[str, Fit]) -> None:
        self._fits = fits

    @property
    def table(self) -> pd.DataFrame:
        """A row for each term, with each fit's ``estimate``, ``std_error`` and ``p_value`` under its name."""
        return pd.concat({name: fit._by_name[_COLUMNS] for name, fit in self._fits.items()}, axis=1, sort=False)

    def _shown(self) -> Shown:
        cells = {
            name: pd.Series(
                {term: f"{row.estimate:.4g} ({row.std_error:.2g})" for term, row in fit._by_name.iterrows()}
            )
            for name, fit in self._fits.items()
        }
        facts = pd.DataFrame({name: fit._facts() for name, fit in self._fits.items()})
        below = facts.loc[[fact for fact in _FACTS if fact in facts.index]]
        table = pd.concat([pd.concat(cells, axis=1, sort=False), below]).fillna("")
        formulas = {name: fit.formula for name, fit in self._fits.items()}
        doubts = [f"{name}: {doubt}" for name, fit in self._fits.items() for doubt in fit.warnings]
        return Shown("Comparison of fits", formulas, table, ["Standard errors are in brackets."], doubts)

    def summary(self) -> str:
        """The comparison as plain text."""
        return as_text(self._shown())

    def to_html(self) -> str:
        """The comparison as an HTML fragment with its own style."""
        return html.fragment(self._shown())

    def __repr__(self) -> str:
        return str(self.summary())

    _repr_html_ = to_html


def compare(fits: Iterable[Fit] | Mapping[str, Fit]) -> Comparison:
    """Set regressions side by side. They are numbered, unless a dict names them."""
    if isinstance(fits, Mapping):
        named = {str(name): fit for name, fit in fits.items()}
    else:
        named = {f"({i})": fit for i, fit in enumerate(fits, 1)} if isinstance(fits, Iterable) else {}
    if not named or not all(isinstance(fit, Fit) for fit in named.values()):
        raise SubdataError("sd.compare takes fitted regressions. Pass a list of them, or a dict by name.")
    return Comparison(named)
