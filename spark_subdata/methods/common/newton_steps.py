"""Taking Newton's steps by passes, with the null model and the sandwich riding along."""

import functools

from ...design.rows import Rows
from ...kernels.families.base import Family
from ...kernels.likelihood import LikelihoodSums
from ...kernels.linear.cholesky import Cholesky
from ...kernels.linear.predictor import LinearPredictor
from ...kernels.sandwich import CovarianceType, Sandwich
from ...kernels.solvers.newton import Optimum, StartingPoint, maximize
from ...kernels.solvers.rounds import Parts, maximize_in_rounds
from .newton_passes import BulkPass, NewtonPass, NullModel
from .passes import Passes
from .thin_levels import ThinLevels


class NewtonSteps:
    def __init__(
        self, passes: Passes, family: Family, start: StartingPoint, intercept: bool, cov_type: CovarianceType
    ) -> None:
        self._passes = passes
        self._family = family
        self._cov_type = cov_type
        self.start = start
        self.null_model = NullModel(start.null_predictor.coef[0], is_fitted=intercept)
        self._sandwich: Sandwich | None = None
        self._thin_rows: Rows | None = None

    def maximize(self, thin: ThinLevels | None) -> Optimum | None:
        """None if no predictor with a possible mean is found."""
        start = self.start
        if thin is not None:
            parts = Parts(functools.partial(self._of_bulk, thin), self._of_thin_rows, thin.own_columns)
            outcome = maximize_in_rounds(parts, start, lambda: self.null_model.latest_deviance)
            if isinstance(outcome, Optimum):
                return outcome
            start = outcome
        return maximize(self._of_all_rows, start, lambda: self.null_model.latest_deviance)

    def _arguments(self, predictor: LinearPredictor) -> tuple:
        return self._family, predictor, self._sandwich, self.null_model.next_intercept

    def _of_all_rows(self, predictor: LinearPredictor) -> LikelihoodSums:
        found = self._passes.scan(functools.partial(NewtonPass, *self._arguments(predictor)))
        self.null_model.update(found.null_sums)
        self._prepare_sandwich(found.sums, predictor)
        return found.sums

    def _of_bulk(self, thin: ThinLevels, predictor: LinearPredictor) -> LikelihoodSums:
        collects = self._thin_rows is None
        found = self._passes.scan(functools.partial(BulkPass, thin, collects, *self._arguments(predictor)))
        self.null_model.update(found.null_sums)
        if collects:
            self._thin_rows = Rows.stack(found.thin_rows)
        self._prepare_sandwich(found.sums + self._of_thin_rows(predictor), predictor)
        return found.sums

    def _of_thin_rows(self, predictor: LinearPredictor) -> LikelihoodSums:
        assert self._thin_rows is not None, "no pass has collected them"
        return LikelihoodSums.of(self._family, predictor, self._thin_rows, self._sandwich)

    def _prepare_sandwich(self, sums: LikelihoodSums, predictor: LinearPredictor) -> None:
        """Any later pass may prove to be the last."""
        if self._cov_type.is_sandwich and not self._cov_type.leverage_power:
            information = Cholesky(sums.expected, among=self.start.kept)
            self._sandwich = Sandwich(self._cov_type, information, predictor.origin, 1.0)
