"""A fitted generalised linear model."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...errors import SubdataError, check_number
from ..inference import WaldTest
from ..instruments import Instruments
from .regression import Fit


@dataclass(kw_only=True, repr=False, eq=False)
class GlmFit(Fit):
    """What ``sd.glm`` returns.

    Attributes:
        cov_type: The kind of standard error.
        converged: Whether the steps reached the solution.
        deviance: The deviance, as R has it. For a linear model it is the residual sum of squares.
        null_deviance: The same for the model without slopes.
        log_likelihood: It is NaN where the fit has none.
        scale: The factor of the family's variance, which is 1 where the family fixes it.
        dispersion_error: The standard error of an estimated negative binomial's dispersion, under ``cov="model"``.
    """

    _UPDATED_BY = "glm"

    cov_type: str
    combine: str
    blocks: str | None
    converged: bool
    # Pearson's estimate of the dispersion, or 1 where the family fixes it.
    scale: float
    # These need a pass at the final estimate, so the one-pass combinations leave them NaN.
    deviance: float
    null_deviance: float
    log_likelihood: float
    # Whether a negative binomial's dispersion was estimated. It has a standard error only under cov="model".
    estimated_dispersion: bool = False
    dispersion_error: float = math.nan
    _instruments: Instruments | None = None

    @property
    def first_stage(self) -> pd.DataFrame | None:
        """A row for each endogenous term, with the ``F`` of its instruments under the fit's own covariance.

        ``conditional_F`` (Sanderson and Windmeijer) counts only what they explain apart from the other endogenous
        terms. It is None without instruments.
        """
        return self._instruments.first_stage() if self._instruments else None

    @property
    def overidentification(self) -> WaldTest | None:
        """Sargan's test that the instruments agree, or with a sandwich Hansen's. None if no instrument is spare."""
        return self._instruments.overidentification() if self._instruments else None

    def anderson_rubin(self, level: float = 0.95) -> list[tuple[float, float]]:
        """Give the endogenous term's confidence set that holds however weak the instruments are.

        Args:
            level: Its coverage.

        Returns:
            A list of intervals, which usually has one. Weak instruments can make it endless, and instruments that
                disagree can make it empty.
        """
        if self._instruments is None:
            raise SubdataError(
                "This fit has no instruments. Use conf_int(), or give some, as in 'q ~ x | price ~ cost'."
            )
        return self._instruments.anderson_rubin(check_number("level", level, 0, 1))

    @property
    def dispersion(self) -> float:
        """The a of a negative binomial's variance, mean + a * mean^2. Where the scale is estimated, it is that."""
        return self.scale if self.family.has_free_scale else self.family.dispersion

    @property
    def aic(self) -> float:
        """Akaike's criterion as R counts it: an estimated scale or dispersion is one more parameter."""
        parameters = int((~np.isnan(self.estimates.coef)).sum()) + self.family.has_free_scale
        parameters += self.estimated_dispersion
        return 2 * parameters - 2 * self.log_likelihood

    @property
    def r_squared(self) -> float:
        """The share of the variance that a linear model explains. Other models have NaN."""
        return 1 - self.deviance / self.null_deviance if self.family.is_linear and self.null_deviance else math.nan

    def _residual_variance(self) -> float | None:
        return self.scale if self.family.is_linear and not self._instruments else None

    def _facts(self) -> dict[str, str]:
        facts = super()._facts() | {"Combined": self.combine, "Covariance": self.cov_type}
        facts |= self._instruments.facts() if self._instruments else {}
        if self.blocks:
            facts["Blocks"] = self.blocks
        measures = {
            "Scale": self.scale if self.family.has_free_scale else math.nan,
            "Dispersion": self.family.dispersion or math.nan,
            "Its standard error": self.dispersion_error,
            "Deviance": self.deviance,
            "Null deviance": self.null_deviance,
            "AIC": self.aic,
            "R-squared": self.r_squared,
        }
        return facts | {name: f"{value:.9g}" for name, value in measures.items() if not math.isnan(value)}
