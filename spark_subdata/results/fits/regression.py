"""A fitted regression."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...design.columns.units import by_column, conversions
from ...design.encoding.encoder import Encoder
from ...design.encoding.terms import INTERCEPT, Design
from ...design.syntax.expressions import Expression
from ...doubts import Doubt, MissingResultWarning, announce
from ...errors import SubdataError, check_choice, check_number, listing
from ...kernels.families.base import Family
from ...kernels.families.gaussian import Gaussian
from ...kernels.families.links import Identity
from ...sources.routes import Data, as_source
from ..averaging.sums import TableRows
from ..averaging.tables import Averaging
from ..contrasts import Contrasts, named_contrasts, parse_contrast, value_and_gradient
from ..display import plots
from ..display.text import counted
from ..estimates import Estimates
from ..inference import (
    DEFAULT_LEVEL,
    INTERVAL_COLUMNS,
    WaldTest,
    critical_value,
    delta_errors,
    inference_table,
    joint_test,
    joint_test_doubts,
    too_many_to_test,
)
from ..prediction.apply import with_predictions
from ..prediction.predictor import Predictor, check_inputs
from ..result import Result
from ..stack import Stack, StackedTerms

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RATIOS = {"logit": "odds_ratio", "log": "rate_ratio", "cloglog": "hazard_ratio"}


@dataclass(kw_only=True, repr=False, eq=False)
class Fit(Result):
    """A fitted regression.

    Attributes:
        formula: The model, as it was given.
        cluster_columns: The columns that the errors are clustered by.
        cluster_counts: The number of clusters in each.
    """

    formula: str
    design: Design
    estimates: Estimates
    family: Family = field(default_factory=lambda: Gaussian(Identity()))
    offset: Expression | None = None
    # Each cluster column, and how many clusters it has.
    cluster_columns: list[str] = field(default_factory=list)
    cluster_counts: list[int] = field(default_factory=list)
    # What each input held. A file of format version 3 or earlier does not say.
    _input_units: list[tuple] = field(default_factory=list)
    _fitted_rows: TableRows | None = None  # Which a saved fit lacks.

    @property
    def _stack(self) -> Stack | None:
        """What a model with several predictors knows of them."""
        return None

    @property
    def _terms(self) -> Design | StackedTerms:
        """Finds coefficients by name."""
        return StackedTerms(self.design, self._stack) if self._stack else self.design

    @property
    def _coefficient_index(self) -> pd.Index:
        """A name for every entry of ``estimates.coef``."""
        return pd.Index(self._terms.coefficient_names(), name="term")

    @property
    def _by_name(self) -> pd.DataFrame:
        """The table, with each row under its name in ``_coefficient_index``."""
        return self.table

    def _table(self, level: float) -> pd.DataFrame:
        estimates = self.estimates
        index = self._coefficient_index
        table = inference_table(index, estimates.plain_coef(), estimates.std_errors(), estimates.plain_df, level)
        is_slope = np.arange(len(table)) % (1 + self.design.width) > 0
        return table if self.design.intercept else table[is_slope]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each term: estimate, std_error, statistic, p_value, and the 95% interval ci_low, ci_high."""
        return self._with_features(self._table(DEFAULT_LEVEL))

    def _with_features(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add a column ``feature`` to the table, if a vector names its entries."""
        features = self.design.features
        return (
            table.assign(feature=[features.get(term, term) for term in table.index.get_level_values(-1)])
            if features
            else table
        )

    def _exponentiated(self) -> pd.DataFrame:
        ratio = _RATIOS.get(self.family.link.name)
        if ratio is None:
            return super()._exponentiated()
        table = self.table.drop(columns=["std_error", "all_rows_error"], errors="ignore")
        on_link_scale = [name for name in table if name == "estimate" or name.endswith(("_low", "_high"))]
        with np.errstate(over="ignore"):
            table[on_link_scale] = np.exp(table[on_link_scale])
        return table.rename(columns={"estimate": ratio})

    def _averaging(self, data: Data | None, level: float) -> Averaging:
        rows, units = self._fitted_rows, by_column(self._input_units)
        if data is not None:
            source = as_source(data)
            encoder = Encoder.for_prediction(self.design, self.offset)
            check_inputs(encoder.inputs, source.schema)
            names = {name: name for name in encoder.inputs.names}
            rows = TableRows(source, encoder, None, conversions(units, source.schema, names))
        if rows is None:
            raise SubdataError(
                "A loaded fit has no rows to average over, nor has an updated one. Pass them, as in fit.margins(data)."
            )
        return Averaging(rows, self.estimates, self.family.link, units, check_number("level", level, 0, 1), self._stack)

    def _as_averaged(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of margins or means, with only what this fit can vouch for."""
        return table

    @property
    def _absorbed_columns(self) -> list[str]:
        return []

    def margins(
        self,
        data: Data | None = None,
        *,
        variables: str | Sequence[str] | None = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Average each variable's effect on the mean response, in one pass.

        For a number it is the slope. For a level, a boolean or a comparison it is the change from the reference. A row
        counts as often as its ``freq_weights``. Its ``weights``, and a binomial's trials, do not count.

        Args:
            data: The rows to average over. By default they are the fitted ones, which a loaded fit does not have.
            variables: The columns whose effects are wanted. By default it is all.
            by: Columns of the table. Each group gets an average over its own rows.
            at: Values to give every row, as in ``{"hour": [6, 12, 18]}``. Each combination gets its own result.
            level: The coverage of the intervals.

        Returns:
            A row for each effect, with the columns of ``table``.
        """
        table = self._averaging(data, level).margins(variables, by, at, self._absorbed_columns)
        return self._as_averaged(self._with_features(table))

    def means(
        self,
        data: Data | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        by: str | Sequence[str] | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Average the predicted mean, in one pass.

        Args:
            data: The rows to average over. By default they are the fitted ones, which a loaded fit does not have.
            at: Values to give every row, as in ``{"hour": [6, 12, 18]}``. Each combination gets its own result.
            by: Columns of the table. Each group gets an average over its own rows.
            level: The coverage of the intervals.

        Returns:
            A row for each average, with the columns of ``table``.
        """
        return self._means(self._averaging(data, level), by, at)

    def _means(
        self, averaging: Averaging, by: str | Sequence[str] | None, at: Mapping[str, Any] | None
    ) -> pd.DataFrame:
        return self._as_averaged(averaging.means(by, at))

    def plot(
        self,
        variable: str | None = None,
        *,
        by: str | Sequence[str] | None = None,
        data: Data | None = None,
        level: float = 0.95,
    ) -> Figure:
        """Draw what suits the method or, given a column, the ``means`` along it with their band.

        Args:
            variable: The column for the horizontal axis.
            by: Columns of the table. Each group gets a curve.
            data: The rows to average over. By default they are the fitted ones, which a loaded fit does not have.
            level: The coverage of the band.

        Returns:
            A matplotlib Figure.
        """
        if variable is None:
            if by is not None or data is not None:
                raise SubdataError("by= and data= are for the curve of one variable. Name it, as in fit.plot('hour').")
            return super().plot()
        averaging = self._averaging(data, level)
        column = averaging.variables.column_of(variable)
        means = self._means(averaging, by, {column: averaging.plotted_values(column)})
        is_discrete = averaging.variables.discrete_values(column) is not None
        return plots.draw([plots.curves(means, is_discrete, self.formula.partition("~")[0].strip(), level)])

    def contrast(self, contrasts: Contrasts, *, level: float = 0.95) -> pd.DataFrame:
        """Estimate smooth functions of the terms, with delta-method errors, and test each against zero.

        Args:
            contrasts: Text such as ``"origin[T.JFK] - origin[T.LGA]"`` or ``"exp(hour) - 1"``, a list of such, or a
                dict by name. ``"a = b"`` stands for ``"a - b"``. The text is parsed, and never run.
            level: The coverage of the intervals.

        Returns:
            A row for each contrast, with the columns of ``table``.
        """
        level = check_number("level", level, 0, 1)
        expressions = {name: parse_contrast(text, self._terms) for name, text in named_contrasts(contrasts).items()}
        names = list(dict.fromkeys(name for each in expressions.values() for name in each.columns))
        estimated = [name for name in names if name not in self._dropped_references]
        coefficients = dict(self._with_errors(estimated)["estimate"]) | dict.fromkeys(set(names) - set(estimated), 0.0)
        values, jacobian = map(
            np.array, zip(*(value_and_gradient(each, coefficients) for each in expressions.values()))
        )
        if undefined := [name for name, *each in zip(expressions, values, *jacobian.T) if not np.isfinite(each).all()]:
            raise SubdataError(
                f"{listing(undefined)} is undefined at the estimates, or has no slope there. Rewrite it."
            )
        index = pd.Index(list(expressions), name="contrast")
        return self._contrast_table(
            index, values, pd.DataFrame(jacobian[:, : len(estimated)], columns=estimated), level
        )

    def _contrast_table(
        self, index: pd.Index, values: np.ndarray, jacobian: pd.DataFrame, level: float
    ) -> pd.DataFrame:
        """``jacobian`` has a column for each plain coefficient that the contrasts use."""
        estimates = self.estimates
        gradients = jacobian.to_numpy() @ estimates.gradients(self._coefficient_index.get_indexer(jacobian.columns))
        return inference_table(index, values, delta_errors(gradients, estimates.cov), estimates.df_of(gradients), level)

    def anova(self) -> pd.DataFrame:
        """Test each of the formula's terms, given all the others.

        A term that is also in an interaction is tested at the other variable's zero or reference.

        Returns:
            A row for each term, with its Wald ``statistic``, ``df`` and ``p_value``. The statistic is F, or chi-squared
                where the table has z tests. ``df`` counts the coefficients that were estimated.
        """
        coef = self._by_name["estimate"]
        found, doubts = {}, []
        for term, names in self._terms.formula_terms.items():
            names = [name for name in names if name in coef.index and coef[name] != 0 and not np.isnan(coef[name])]
            found[term] = (np.nan, len(names), np.nan)
            try:
                if names:
                    test = self.wald_test(names)
                    found[term] = (test.statistic ** (2 if len(names) == 1 else 1), test.df, test.p_value)
            except SubdataError as error:
                doubts.append(Doubt(MissingResultWarning, f"{term!r} has no test. {error}"))
        announce(doubts)
        return pd.DataFrame(found.values(), pd.Index(list(found), name="term"), ["statistic", "df", "p_value"])

    @property
    def coef(self) -> pd.Series:
        """The estimates, by term."""
        return self.table["estimate"]

    @property
    def cov(self) -> pd.DataFrame:
        """The estimates' covariance, NaN for terms that have no standard error."""
        index, terms = self._coefficient_index, self._by_name.index
        covered, with_errors = index[self.estimates.covered], index[self.estimates.has_error]
        cov = pd.DataFrame(self.estimates.plain_cov(), covered, covered).loc[with_errors, with_errors]
        return cov.reindex(index=terms, columns=terms)

    @property
    def selected(self) -> list[str]:
        """The terms in the model, without the intercept."""
        coef = self.coef
        return [term for term in coef.index[coef.notna() & (coef != 0)] if term != INTERCEPT]

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Give the intervals at another confidence level.

        Args:
            level: The coverage of the intervals.

        Returns:
            ``ci_low`` and ``ci_high`` for each term.
        """
        return self._table(check_number("level", level, 0, 1))[INTERVAL_COLUMNS]

    @property
    def _dropped_references(self) -> pd.Index:
        """The coefficients of a named reference that had to go. They are zero by definition."""
        return self._coefficient_index[self._terms.named_references & np.isnan(self.estimates.coef)]

    def _with_errors(self, names: list[str]) -> pd.DataFrame:
        """These rows of the table. One with no standard error is refused."""
        rows = self._by_name.reindex(names)
        if without_errors := list(rows.index[rows["std_error"].isna()]):
            raise SubdataError(f"There is no standard error for {listing(without_errors)}. Test only estimated terms.")
        return rows

    def wald_test(self, terms: str | Sequence[str], value: float | Sequence[float] = 0.0) -> WaldTest:
        """Test that some terms equal a value, all together.

        Args:
            terms: One term or several. A categorical or vector column stands for all its terms.
            value: Their value under the null hypothesis, or one for each.

        Returns:
            The statistic and its p-value.
        """
        names = self._terms.find_terms(terms)
        names = [name for name in names if name not in self._dropped_references] or names
        tested = self._with_errors(names)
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
        """Add the predicted mean to the rows. It is null where an input is missing or a level was not seen.

        To a Spark DataFrame this adds only SQL expressions, so it needs no Python worker and runs on streams.

        Args:
            data: The rows, from any source.
            interval: ``"confidence"`` for the mean or, in a linear model, ``"prediction"`` for a new row of weight 1.
                The bounds go in ``column`` + "_low" and "_high".
            level: The coverage of the intervals.
            column: The name of the new column.

        Returns:
            The same rows with the new columns, as a Spark DataFrame if the table is one or is read with a Spark
                session, and else as pandas.
        """
        predictor = self._predictor(column)
        if interval is not None:
            predictor = self._with_interval(predictor, interval, level)
        return with_predictions(predictor, data)

    def _predictor(self, column: str) -> Predictor:
        units = by_column(self._input_units)
        return Predictor(self.design, self.estimates, self.family, self.offset, column, units, stack=self._stack)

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
            raise SubdataError(
                "Prediction intervals need sd.iboss, or a linear sd.glm without instruments. Pass "
                "interval='confidence'."
            )
        critical = critical_value(check_number("level", level, 0, 1), self.estimates.df)
        return replace(predictor, critical=critical, residual_variance=residual_variance)

    def _residual_variance(self) -> float | None:
        """The variance of a row about its mean, where that is one number."""
        return None

    def _joint_test(self, names: list[str], gaps: np.ndarray) -> WaldTest:
        places = self._coefficient_index.get_indexer(names)
        clusters: float = min(self.cluster_counts, default=np.inf)
        if len(names) >= clusters:
            raise too_many_to_test(len(names), f"{clusters} clusters carry at most {clusters - 1}")
        test = joint_test(self.estimates, self.estimates.gradients(places), gaps)
        if self.cluster_counts and self.estimates.satterthwaite is None:
            if (effective := self.estimates.effective_clusters) is not None:
                clusters = min(clusters, effective[places].min())
            announce(joint_test_doubts(test, clusters))
        return test

    def _panels(self) -> list[plots.Panel]:
        # The intercept is usually on another scale, and would squeeze the rest.
        table = self.table
        slopes = table[(table.index != INTERCEPT) & (table["estimate"].fillna(0) != 0)]
        return [plots.intervals((slopes if len(slopes) else table).rename(index=self.design.features))]

    def _facts(self) -> dict[str, str]:
        family = f"{self.family.name}, {self.family.link.name} link"
        clusters = {"Clusters": counted(self.cluster_columns, self.cluster_counts)} if self.cluster_counts else {}
        return {"Formula": self.formula, "Family": family} | super()._facts() | clusters
