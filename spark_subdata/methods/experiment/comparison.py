"""One metric in one arm against the control, by the delta method over units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...engine.grouping import GroupLevels
from ...estimation.quantiles import Quantile
from ...estimation.skew import asymmetry
from ...kernels.linear.cholesky import Cholesky
from ...kernels.resampling.delta import expand
from ...results.inference import critical_value, two_sided_p
from ...results.reaches import Reaches
from .events import Metric
from .units import UnitMoments

# Shares of a mean, and of a variance's terms, that are only rounding.
_ROUNDING = 1e-14
_CANCELLED = 1e-13
_FEW_DIGITS = 1e-8


class Effect(NamedTuple):
    """A row of the result, but for its names and its adjusted p-value."""

    control: float = np.nan
    treatment: float = np.nan
    estimate: float = np.nan
    std_error: float = np.nan
    statistic: float = np.nan
    p_value: float = np.nan
    ci_low: float = np.nan
    ci_high: float = np.nan
    lift: float = np.nan
    lift_low: float = np.nan
    lift_high: float = np.nan


class Linearized:
    """A metric's values on some units, each with its gradient in the means of their count, sums and covariates."""

    @np.errstate(all="ignore")
    def __init__(self, metric: Metric, found: UnitMoments, group: GroupLevels) -> None:
        self._cubes = found.cubes
        self.units = found.moments.weight
        self.mean = found.moments.mean
        self.cov = found.moments.about(self.mean).products[1:, 1:] / (self.units - 1)
        size = 1 + metric.moments
        self.covariates = slice(size, None)
        # A mean over rows is the units' mean sum over their mean count.
        count = 1.0 if metric.statistic.is_per_unit else self.mean[0]
        means = self.mean[1:size] / count
        jacobian = np.eye(len(self.mean))[1:size] / count
        jacobian[:, 0] = 0.0 if metric.statistic.is_per_unit else -means / count
        cov = np.nan_to_num(jacobian @ self.cov @ jacobian.T)
        shifts = np.array(metric.shifts_in(group))
        self.input_means = tuple((shifts + means[: len(shifts)]).tolist())
        self._is_off_centre = not metric.statistic.is_per_unit and self.units > 1 and self.input_means != tuple(shifts)
        expanded = list(expand(metric.statistic, means, cov, shifts, max(round(self.units), 1)))
        self.values = [float(value) for value, _, _ in expanded]
        self.gradients = [gradient @ jacobian for _, gradient, _ in expanded]

    @property
    @np.errstate(all="ignore")
    def has_lost_digits(self) -> bool:
        """Whether a variance is so small a difference of large sums that the inputs need a nearer shift."""
        is_sound = (each @ self.cov @ each > _FEW_DIGITS * each**2 @ np.diag(self.cov) for each in self.gradients)
        return self._is_off_centre and not all(is_sound)

    @np.errstate(all="ignore")
    def skewness(self, value: int) -> float:
        """That of a unit's influence on a value, and zero where it is not known."""
        if self._cubes is None:
            return 0.0
        gradient = self.gradients[value][: self.covariates.start]
        loadings = np.append(-gradient @ self.mean[: len(gradient)], gradient)
        third = self._cubes @ loadings @ loadings @ loadings / self.units
        return float(
            np.nan_to_num(third / (self.gradients[value] @ self.cov @ self.gradients[value]) ** 1.5, posinf=0, neginf=0)
        )


class _Arm(NamedTuple):
    """A value in one arm, what the covariates take off it, and the variance of what is left."""

    value: float
    excess: float
    variance: float
    units: float


@dataclass
class Comparison:
    """The control's and an arm's units. The covariates' slopes are those of both together."""

    control: Linearized
    treatment: Linearized
    both: Linearized
    level: float

    def _arms(self, value: int) -> tuple[_Arm, _Arm, float]:
        """The two arms, and the variance of what the adjustment adds to both: the slopes times the joint means."""
        both, covariates = self.both, self.both.covariates
        of_covariates = np.nan_to_num(both.cov[covariates, covariates])
        # A covariate that is constant has only rounding for its variance.
        slopes = Cholesky(of_covariates, floor=(_ROUNDING * both.mean[covariates]) ** 2).solve(
            np.nan_to_num(both.cov[covariates] @ both.gradients[value])
        )

        def adjusted(arm: Linearized) -> _Arm:
            gradient = arm.gradients[value].copy()
            gradient[covariates] = -slopes
            variance = gradient @ arm.cov @ gradient
            is_rounding = variance <= _CANCELLED * gradient**2 @ np.diag(arm.cov) + (_ROUNDING * arm.values[value]) ** 2
            excess = slopes @ (arm.mean - both.mean)[covariates]
            return _Arm(arm.values[value], excess, 0.0 if is_rounding else variance / arm.units, arm.units)

        return adjusted(self.control), adjusted(self.treatment), slopes @ of_covariates @ slopes / both.units

    def skewness(self, value: int) -> float:
        """That of the difference. It is taken from both arms, since a small one mostly lacks the large values."""
        return abs(self.both.skewness(value)) * asymmetry(1 / self.treatment.units, 1 / self.control.units)

    def deciding_units(self, value: int) -> float:
        """About how many units carry the variance. For a rare event it is the number that have one."""
        return self.both.units / max(self.both.skewness(value) ** 2, 1.0)

    @np.errstate(all="ignore")
    def effect(self, value: int) -> Effect:
        """Welch's test of one of the metric's values."""
        of_control, of_treatment, shared_variance = self._arms(value)
        arms = (of_control, of_treatment)
        control, treatment = (np.float64(arm.value - arm.excess) for arm in arms)
        variance = np.float64(sum(arm.variance for arm in arms))
        df = variance**2 / sum(np.float64(arm.variance) ** 2 / (arm.units - 1) for arm in arms)
        std_error = np.sqrt(variance) if variance > 0 and np.isfinite(treatment - control) else np.nan
        critical, difference = critical_value(self.level, df), treatment - control
        statistic = difference / std_error
        tested = (
            std_error,
            statistic,
            two_sided_p(np.asarray(statistic), df),
            difference - critical * std_error,
            difference + critical * std_error,
        )

        ratio = treatment / control
        # The ratio's variance, times the control's square.
        spread = of_treatment.variance + ratio**2 * of_control.variance + (1 - ratio) ** 2 * shared_variance
        margin = critical * np.sqrt(spread) / abs(control) * np.array([-1, 1])
        is_clear_of_zero = [
            abs(mean) > critical * np.sqrt(arm.variance) for mean, arm in zip((control, treatment), arms)
        ]
        # On the log scale where that has one. A control that may be zero bounds no ratio.
        ends = ratio * np.exp(margin / ratio) if ratio > 0 and all(is_clear_of_zero) else ratio + margin
        # Nor do rows that are all zero say how far from zero their mean may be.
        is_bounded = is_clear_of_zero[0] and (treatment or of_treatment.variance)
        lifts = np.append(ratio if control else np.nan, ends if is_bounded else [np.nan] * 2) - 1
        return Effect(control, treatment, difference, *map(float, tested), *lifts)

    @np.errstate(all="ignore")
    def of_quantiles(self, quantiles: tuple[Quantile, Quantile]) -> tuple[Effect, Reaches]:
        """The effect on a quantile, where the metric is the share of the rows up to each arm's threshold."""
        values, reaches = [], []
        for quantile, arm in zip(quantiles, self._arms(0)[:2]):
            # An arm whose covariates put too many rows below the threshold has its true quantile further up.
            shift = float(np.nan_to_num(arm.excess * quantile.error_scale))
            values.append(np.float64(quantile.value(shift)))
            reaches.append(quantile.reaches(arm.variance, arm.units - 1, shift))
        control, treatment = values
        difference, of_difference = treatment - control, reaches[1].minus(reaches[0])
        (below, above), std_error = of_difference.at(self.level), of_difference.std_error
        tested = (
            std_error,
            difference / std_error,
            of_difference.p_value(difference),
            difference - below,
            difference + above,
        )
        ratio = treatment / control if control else np.nan
        # Those of the sizes, as if the control were positive.
        of_control, of_treatment = (each if control > 0 else each.times(-1.0) for each in reaches)
        signs, ends = np.array([-1, 1]), np.full(2, np.nan)
        if abs(control) > of_control.at(self.level)[0]:
            if ratio * abs(control) > of_treatment.at(self.level)[0]:
                of_log = of_treatment.of_log(abs(treatment)).minus(of_control.of_log(abs(control)))
                ends = ratio * np.exp(signs * of_log.at(self.level))
            else:
                ends = ratio + signs * of_treatment.minus(of_control.times(ratio)).at(self.level) / abs(control)
        return Effect(control, treatment, difference, *tested, ratio - 1, *(ends - 1)), of_difference
