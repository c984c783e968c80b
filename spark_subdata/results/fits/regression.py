"""A fitted regression."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ...design.columns.units import by_column, conversions
from ...design.encoding.encoder import Encoder
from ...design.encoding.terms import INTERCEPT, Design
from ...design.syntax.expressions import Expression
from ...errors import SubdataError, check_choice, check_number, listing
from ...kernels.families.base import Family
from ...kernels.families.gaussian import Gaussian
from ...kernels.families.links import Identity
from ...sources.routes import Data, as_source
from ..display import plots
from ..estimates import Estimates
from ..inference import DEFAULT_LEVEL, INTERVAL_COLUMNS, WaldTest, critical_value, inference_table, joint_test
from ..margins import TableRows, average_effects
from ..prediction.apply import with_predictions
from ..prediction.predictor import Predictor, check_inputs
from ..result import Result

_RATIOS = {"logit": "odds_ratio", "log": "rate_ratio", "cloglog": "hazard_ratio"}


@dataclass(kw_only=True, repr=False, eq=False)
class Fit(Result):
    formula: str
    design: Design
    estimates: Estimates
    family: Family = field(default_factory=lambda: Gaussian(Identity()))
    offset: Expression | None = None
    # What each input held. A file of format version 3 or earlier does not say.
    _input_units: list[tuple] = field(default_factory=list)
    _fitted_rows: TableRows | None = None  # Which a saved fit lacks.

    @property
    def _coefficient_index(self) -> pd.Index:
        """A name for every entry of ``estimates.coef``."""
        return pd.Index(self.design.coefficient_names(), name="term")

    def _table(self, level: float) -> pd.DataFrame:
        estimates = self.estimates
        index = self._coefficient_index
        table = inference_table(index, estimates.plain_coef(), estimates.std_errors(), estimates.plain_df, level)
        return table if self.design.intercept else table.iloc[1:]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each term: estimate, std_error, statistic, p_value, and the 95% interval ci_low, ci_high."""
        return self._with_features(self._table(DEFAULT_LEVEL))

    def _with_features(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add a column ``feature`` to the table, if a vector names its entries."""
        features = self.design.features
        return table.assign(feature=[features.get(term, term) for term in table.index]) if features else table

    def _exponentiated(self) -> pd.DataFrame:
        ratio = _RATIOS.get(self.family.link.name)
        if ratio is None:
            return super()._exponentiated()
        table = self.table.drop(columns=["std_error", "all_rows_error"], errors="ignore")
        on_link_scale = [name for name in table if name == "estimate" or name.endswith(("_low", "_high"))]
        with np.errstate(over="ignore"):
            table[on_link_scale] = np.exp(table[on_link_scale])
        return table.rename(columns={"estimate": ratio})

    def margins(self, data: Data | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Each variable's effect on the mean response, averaged over the fitted rows or over ``data``, in one pass.

        For a number it is the slope. For a level, a boolean or a comparison it is the change from the reference.
        A row counts as often as its ``freq_weights``. Its ``weights``, and a binomial's trials, do not count.
        """
        rows = self._fitted_rows
        if data is not None:
            source = as_source(data)
            encoder = Encoder.for_prediction(self.design, self.offset)
            check_inputs(encoder.inputs, source.schema)
            names = {name: name for name in encoder.inputs.names}
            rows = TableRows(source, encoder, None, conversions(by_column(self._input_units), source.schema, names))
        if rows is None:
            raise SubdataError("A loaded fit has no rows to average over. Pass them: fit.margins(data).")
        level = check_number("level", level, 0, 1)
        return self._with_features(average_effects(rows, self.estimates, self.family.link, level))

    @property
    def coef(self) -> pd.Series:
        """The estimates, by term."""
        return self.table["estimate"]

    @property
    def cov(self) -> pd.DataFrame:
        """The estimates' covariance, NaN for terms that have no standard error."""
        index, terms = self._coefficient_index, self.table.index
        covered, with_errors = index[self.estimates.covered], index[self.estimates.has_error]
        cov = pd.DataFrame(self.estimates.plain_cov(), covered, covered).loc[with_errors, with_errors]
        return cov.reindex(index=terms, columns=terms)

    @property
    def selected(self) -> list[str]:
        """The terms in the model, without the intercept."""
        coef = self.coef
        return [term for term in coef.index[coef.notna() & (coef != 0)] if term != INTERCEPT]

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Each term's interval at this confidence level."""
        return self._table(check_number("level", level, 0, 1))[INTERVAL_COLUMNS]

    def wald_test(self, terms: str | Sequence[str], value: float | Sequence[float] = 0.0) -> WaldTest:
        """Test that the terms equal ``value``. A categorical or vector column stands for all its terms."""
        names = self.design.find_terms(terms)
        references = self._coefficient_index[self.design.named_references & np.isnan(self.estimates.coef)]
        names = [name for name in names if name not in references] or names
        tested = self.table.reindex(names)
        without_errors = list(tested.index[tested["std_error"].isna()])
        if without_errors:
            raise SubdataError(f"There is no standard error for {listing(without_errors)}. Test only estimated terms.")
        values = [check_number("value", each) for each in np.ravel(value).tolist()]
        if len(values) not in (1, len(names)):
            raise SubdataError(f"There are {len(values)} values for {len(names)} terms. Give one, or one each.")
        gaps = tested["estimate"].to_numpy() - values
        if len(names) == 1:
            df = float(tested["df"].iloc[0]) if "df" in tested else self.estimates.df
            return WaldTest.of_one(float(gaps[0] / tested["std_error"].iloc[0]), df)
        return self._joint_test(names, gaps)

    def predict(
        self, data: Data, *, interval: str | None = None, level: float = 0.95, column: str = "prediction"
    ) -> Any:
        """Add the predicted mean to the rows, in ``column``. It is null where an input is missing or a level unseen.

        On Spark this adds only SQL expressions, so it needs no Python worker and runs on streams.

        Args:
            interval: "confidence" (for the mean) or, in a linear model, "prediction" (for a new row of weight 1).
                The bounds go in ``column`` + "_low" and "_high".
        """
        predictor = self._predictor(column)
        if interval is not None:
            predictor = self._with_interval(predictor, interval, level)
        return with_predictions(predictor, data)

    def _predictor(self, column: str) -> Predictor:
        return Predictor(self.design, self.estimates, self.family, self.offset, column, by_column(self._input_units))

    def _with_interval(self, predictor: Predictor, interval: str, level: float) -> Predictor:
        check_choice("interval", interval, ("confidence", "prediction"))
        estimated = np.flatnonzero(np.nan_to_num(self.estimates.coef))
        if len(self.estimates.withheld) or not np.isin(estimated, self.estimates.covered).all():
            raise SubdataError(
                "Some terms have no standard error, so there is no full covariance for intervals. Leave out those "
                "terms or interval=, or refit a penalised model."
            )
        residual_variance = self._residual_variance() if interval == "prediction" else 0.0
        if residual_variance is None:
            raise SubdataError("Prediction intervals need sd.iboss or a linear sd.glm. Pass interval='confidence'.")
        critical = critical_value(check_number("level", level, 0, 1), self.estimates.df)
        return replace(predictor, critical=critical, residual_variance=residual_variance)

    def _residual_variance(self) -> float | None:
        """The variance of a row about its mean, where that is one number."""
        return None

    def _joint_test(self, names: list[str], gaps: np.ndarray) -> WaldTest:
        return joint_test(self.estimates, self.estimates.gradients(self._coefficient_index.get_indexer(names)), gaps)

    def _panels(self) -> list[plots.Panel]:
        # The intercept is usually on another scale, and would squeeze the rest.
        table = self.table
        slopes = table[(table.index != INTERCEPT) & (table["estimate"].fillna(0) != 0)]
        return [plots.intervals((slopes if len(slopes) else table).rename(index=self.design.features))]

    def _facts(self) -> dict[str, str]:
        family = f"{self.family.name}, {self.family.link.name} link"
        return {"Formula": self.formula, "Family": family} | super()._facts()
