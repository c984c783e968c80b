"""A fit with absorbed effects."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import pyarrow as pa

from ...design.columns.tables import UserFrame
from ...errors import SubdataError
from ...sources.derived import as_user_frame
from ...sources.routes import Data
from ..averaging.tables import Averaging
from ..display.text import counted
from ..prediction.apply import with_predictions
from ..prediction.effects import Effects
from .glm import GlmFit


@dataclass(kw_only=True, repr=False, eq=False)
class AbsorbedFit(GlmFit):
    """What ``sd.glm`` returns for a formula with absorbed effects. Its table has the slopes alone.

    Attributes:
        absorbed: The effects, as the formula names them.
        level_counts: The number of levels of each.
        n_singletons: The rows that were dropped for being alone in a level.
        n_separated: The zero counts that were dropped for being predicted perfectly.
        within_r_squared: The share that the slopes explain of what the effects leave, in a linear model.
    """

    absorbed: list[str]
    effect_columns: list[list[str]]
    level_counts: list[int]
    # The slopes, the constant, and the effects' levels less those that are redundant.
    parameters: int
    n_singletons: int
    n_separated: int
    # The share that the slopes explain of what the effects leave. For the linear model only.
    within_r_squared: float

    # A table small enough to keep is saved too. A larger one is computed from the data when it is asked for.
    _kept_effects: pa.Table | None = None
    _compute_effects: Callable[[], UserFrame] | None = None
    _spark: Any = None

    @property
    def aic(self) -> float:
        """Akaike's criterion, which counts the effects' parameters too."""
        return 2 * (self.parameters + self.family.has_free_scale) - 2 * self.log_likelihood

    def effects(self) -> UserFrame:
        """Give the absorbed effects, which have no standard errors.

        Returns:
            A row for each level, with ``effect``, the effects' columns, ``estimate`` and ``n_rows``. If the levels fall
                into unconnected sets, ``free_shift`` adds up to zero for just those levels whose sum is known. It is a
                Spark DataFrame if Spark ran the fit, and else pandas.
        """
        if self._kept_effects is not None:
            return as_user_frame(self._spark, self._kept_effects)
        if self._compute_effects is None:
            raise SubdataError(
                f"This fit was saved without its {sum(self.level_counts):,} effects, which were too many, so it cannot "
                "predict. Fit it again, and write out fit.effects() to join it yourself."
            )
        return self._compute_effects()

    def predict(
        self, data: Data, *, interval: str | None = None, level: float = 0.95, column: str = "prediction"
    ) -> Any:
        """Add the predicted mean to the rows. It is null where an input is missing or a level has no effect.

        On a Spark DataFrame the effects are joined, which may change the order of the rows.

        Args:
            data: The rows, from any source.
            interval: It must be None, because the effects have no standard errors.
            level: It is not used.
            column: The name of the new column.

        Returns:
            The same rows with the new columns, as a Spark DataFrame if the table is one or is read with a Spark
                session, and else as pandas.
        """
        if interval is not None:
            raise SubdataError(
                "Absorbed effects have no standard errors, so there are no intervals. Leave out interval=."
            )
        table = self.effects() if self._kept_effects is None else self._kept_effects
        effects = Effects(table, dict(zip(self.absorbed, self.effect_columns)))
        return with_predictions(replace(self._predictor(column), effects=effects), data)

    @property
    def _absorbed_columns(self) -> list[str]:
        return [name for key in self.effect_columns for name in key]

    def _averaging(self, data: Data | None, level: float) -> Averaging:
        if not self.family.is_linear:
            raise SubdataError(
                "Absorbed effects have no standard errors, and a Poisson model's averages depend on them. Write them "
                "as terms, or read the slopes as rate ratios."
            )
        return super()._averaging(data, level)

    def _means(
        self, averaging: Averaging, by: str | Sequence[str] | None, at: Mapping[str, Any] | None
    ) -> pd.DataFrame:
        raise SubdataError(
            "Absorbed effects have no standard errors, so means have none. Use margins(at=), or write them as terms."
        )

    def _facts(self) -> dict[str, str]:
        facts = super()._facts()
        del facts["Combined"]
        facts["Absorbed"] = counted(self.absorbed, self.level_counts)
        return facts | (
            {} if math.isnan(self.within_r_squared) else {"Within R-squared": f"{self.within_r_squared:.9g}"}
        )
