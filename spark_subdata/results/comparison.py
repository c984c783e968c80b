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
        """Describe the comparison in plain text.

        Returns:
            Each fit's estimates and standard errors, and the warnings of all.
        """
        return as_text(self._shown())

    def to_html(self) -> str:
        """Describe the comparison for a page.

        Returns:
            An HTML fragment with its own style.
        """
        return html.fragment(self._shown())

    def __repr__(self) -> str:
        return str(self.summary())

    _repr_html_ = to_html


def compare(fits: Iterable[Fit] | Mapping[str, Fit]) -> Comparison:
    """Set regressions side by side.

    Args:
        fits: A dict of fits by name, or a list of fits, which are then numbered.

    Returns:
        The comparison, which prints as a table.

    Examples:
        >>> flights = sd.datasets.flights()
        >>> models = ["arr_delay ~ hour", "arr_delay ~ hour + dep_delay"]
        >>> print(sd.compare([sd.glm(flights.dropna(), model, cov="hc1") for model in models]))
        Comparison of fits
        <BLANKLINE>
        (1): arr_delay ~ hour
        (2): arr_delay ~ hour + dep_delay
        <BLANKLINE>
                                        (1)                      (2)
        Intercept             -14.93 (0.19)           -4.885 (0.087)
        hour                  1.661 (0.016)        -0.07894 (0.0067)
        dep_delay                                      1.021 (0.001)
        Family      gaussian, identity link  gaussian, identity link
        Rows                        327,346                  327,346
        Covariance                      hc1                      hc1
        AIC                      3405807.19               2822143.63
        R-squared              0.0300868358              0.836929407
        <BLANKLINE>
        Standard errors are in brackets.
    """
    if isinstance(fits, Mapping):
        named = {str(name): fit for name, fit in fits.items()}
    else:
        named = {f"({i})": fit for i, fit in enumerate(fits, 1)} if isinstance(fits, Iterable) else {}
    if not named or not all(isinstance(fit, Fit) for fit in named.values()):
        raise SubdataError("sd.compare takes fitted regressions. Pass a list of them, or a dict by name.")
    return Comparison(named)
