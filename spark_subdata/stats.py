"""Statistics for ``sd.jackknife`` and ``sd.experiment``. An input is a column or an expression such as ``"log(x)"``."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from types import ModuleType

import numpy as np

from .errors import SubdataError, as_list, check_number
from .kernels.resampling.jackknife import Array, Statistic

__all__ = [
    "corr", "cov", "custom", "cv", "kurtosis", "mean", "median", "per_unit", "quantile", "ratio", "skewness", "slope",
    "slopes", "std", "var",
]  # fmt: skip

_MAX_REGRESSORS = 30
# Below these shares of what they were computed from, a variance and a mean are rounding.
_VARIANCE_ROUNDING = 1e-8
_MEAN_ROUNDING = 1e-11

_Moments = Callable[[list[Array]], list[Array]]


def _inputs(*inputs: object) -> tuple[str, ...]:
    if not inputs or not all(isinstance(each, str) for each in inputs):
        raise SubdataError(f"A statistic takes columns or expressions as strings, not {inputs!r}.")
    return tuple(map(str, inputs))


def _single(
    name: str, inputs: Sequence[str], moments: _Moments, value: Callable[..., Array], located: bool = False
) -> Statistic:
    checked = _inputs(*inputs)
    label = f"{name}({', '.join(checked)})"
    return Statistic(
        (label,), checked, moments, lambda xp, means, shifts: [value(xp, means, shifts)], located, call=(name, *checked)
    )


def _powers(highest: int) -> _Moments:
    return lambda inputs: list(itertools.accumulate([inputs[0]] * highest, lambda power, x: power * x))


def _first_and_second(inputs: list[Array]) -> list[Array]:
    return [*inputs, *(a * b for a, b in itertools.combinations_with_replacement(inputs, 2))]


# Rounding leaves a trace where the true value is zero. These two remove it, so that a statistic
# divided by it comes out as undefined and not as a large number.
def _variance(xp: ModuleType, first: Array, second: Array) -> Array:
    variance = second - first * first
    return xp.where(variance > _VARIANCE_ROUNDING * xp.abs(second), variance, 0.0)


def _unshifted(xp: ModuleType, mean: Array, shift: Array) -> Array:
    return xp.where(xp.abs(mean + shift) > _MEAN_ROUNDING * xp.abs(shift), mean + shift, 0.0)


def mean(x: str) -> Statistic:
    """The mean.

    Args:
        x: A column, or an expression such as ``"log(distance)"``.

    Returns:
        A statistic for ``sd.jackknife`` or ``sd.experiment``.

    Examples:
        >>> sd.jackknife(sd.datasets.flights(), sd.stats.mean("distance")).coef.round(2).tolist()
        [1040.11]
    """
    return _single("mean", [x], _powers(1), lambda xp, m, shifts: m[0], located=True)


def var(x: str) -> Statistic:
    """The variance. Its plain estimate divides by n, and the debiased one in effect by n - 1.

    Args:
        x: A column, or an expression such as ``"log(distance)"``.

    Returns:
        A statistic for ``sd.jackknife`` or ``sd.experiment``.

    Examples:
        >>> sd.jackknife(sd.datasets.flights(), sd.stats.var("hour")).coef.round(2).tolist()
        [21.71]
    """
    return _single("var", [x], _powers(2), lambda xp, m, shifts: _variance(xp, *m))


def std(x: str) -> Statistic:
    """The standard deviation.

    Args:
        x: A column, or an expression such as ``"log(distance)"``.

    Returns:
        A statistic for ``sd.jackknife`` or ``sd.experiment``.

    Examples:
        >>> sd.jackknife(sd.datasets.flights(), sd.stats.std("distance")).coef.round(2).tolist()
        [735.72]
    """
    return _single("std", [x], _powers(2), lambda xp, m, shifts: xp.sqrt(_variance(xp, *m)))


def cv(x: str) -> Statistic:
    """The coefficient of variation, which is the standard deviation over the mean.

    Args:
        x: A column, or an expression such as ``"log(distance)"``.

    Returns:
        A statistic for ``sd.jackknife`` or ``sd.experiment``.

    Examples:
        >>> sd.jackknife(sd.datasets.flights(), sd.stats.cv("distance")).coef.round(2).tolist()
        [0.71]
    """
    return _single("cv", [x], _powers(2), lambda xp, m, s: xp.sqrt(_variance(xp, *m)) / _unshifted(xp, m[0], s[0]))


def skewness(x: str) -> Statistic:
    """The third central moment over the cube of the standard deviation.

    Args:
        x: A column, or an expression such as ``"log(distance)"``.

    Returns:
        A statistic for ``sd.jackknife`` or ``sd.experiment``.

    Examples:
        >>> sd.jackknife(sd.datasets.flights(), sd.stats.skewness("distance")).coef.round(2).tolist()
        [1.14]
    """

    def value(xp: ModuleType, m: list[Array], shifts: list[Array]) -> Array:
        variance = _variance(xp, m[0], m[1])
        return (m[2] - m[0] * (3 * m[1] - 2 * m[0] * m[0])) / (variance * xp.sqrt(variance))

    return _single("skewness", [x], _powers(3), value)


def kurtosis(x: str) -> Statistic:
    """The kurtosis, which is 3 for a normal variable. It is not the excess.

    Args:
        x: A column, or an expression such as ``"log(distance)"``.

    Returns:
        A statistic for ``sd.jackknife`` or ``sd.experiment``.

    Examples:
        >>> sd.jackknife(sd.datasets.flights(), sd.stats.kurtosis("distance")).coef.round(2).tolist()
        [4.26]
    """

    def value(xp: ModuleType, m: list[Array], shifts: list[Array]) -> Array:
        variance = _variance(xp, m[0], m[1])
        return (m[3] - m[0] * (4 * m[2] - m[0] * (6 * m[1] - 3 * m[0] * m[0]))) / (variance * variance)

    return _single("kurtosis", [x], _powers(4), value)


def cov(x: str, y: str) -> Statistic:
    """The covariance.

    Args:
        x: A column, or an expression such as ``"log(distance)"``.
        y: Another column or expression.

    Returns:
        A statistic for ``sd.jackknife`` or ``sd.experiment``.

    Examples:
        >>> sd.jackknife(sd.datasets.flights(), sd.stats.cov("hour", "dep_delay")).coef.round(2).tolist()
        [37.44]
    """
    return _single("cov", [x, y], lambda v: [*v, v[0] * v[1]], lambda xp, m, shifts: m[2] - m[0] * m[1])


def corr(x: str, y: str) -> Statistic:
    """Pearson's correlation.

    Args:
        x: A column, or an expression such as ``"log(distance)"``.
        y: Another column or expression.

    Returns:
        A statistic for ``sd.jackknife`` or ``sd.experiment``.

    Examples:
        >>> sd.jackknife(sd.datasets.flights(), sd.stats.corr("dep_delay", "arr_delay")).coef.round(2).tolist()
        [0.91]
    """

    def value(xp: ModuleType, m: list[Array], shifts: list[Array]) -> Array:
        return (m[3] - m[0] * m[1]) / xp.sqrt(_variance(xp, m[0], m[2]) * _variance(xp, m[1], m[4]))

    return _single("corr", [x, y], _first_and_second, value)


def ratio(numerator: str, denominator: str) -> Statistic:
    """The ratio of two means, which is also that of two totals.

    Args:
        numerator: A column or expression.
        denominator: Another, whose mean is not zero.

    Returns:
        A statistic for ``sd.jackknife`` or ``sd.experiment``.

    Examples:
        >>> sd.jackknife(sd.datasets.flights(), sd.stats.ratio("distance", "air_time")).coef.round(2).tolist()
        [6.96]
    """
    return _single("ratio", [numerator, denominator], list, lambda xp, m, s: (m[0] + s[0]) / _unshifted(xp, m[1], s[1]))


def slopes(y: str, x: str | Sequence[str]) -> Statistic:
    """The least-squares slopes of one column on several, with an intercept. Each gets a row of the table.

    Args:
        y: The response, as a column or expression.
        x: Up to 30 regressors.

    Returns:
        A statistic for ``sd.jackknife`` or ``sd.experiment``.

    Examples:
        >>> slopes = sd.stats.slopes("air_time", ["distance", "hour"])
        >>> sd.jackknife(sd.datasets.flights(), slopes).coef.round(2).tolist()
        [0.13, -0.04]
    """
    inputs = _inputs(*as_list(x), y)
    p = len(inputs) - 1
    if not 1 <= p <= _MAX_REGRESSORS:
        raise SubdataError(f"slopes takes 1 to {_MAX_REGRESSORS} regressors. For more, use sd.glm.")

    def value(xp: ModuleType, means: list[Array], shifts: list[Array]) -> list[Array]:
        # Elimination entry by entry: a singular subsample then gives NaN where a batched solver would raise.
        second = dict(zip(itertools.combinations_with_replacement(range(p + 1), 2), means[p + 1 :]))
        system = {(i, j): moment - means[i] * means[j] for (i, j), moment in second.items()}
        for k in range(p):
            system[k, k] = xp.where(system[k, k] > _VARIANCE_ROUNDING * xp.abs(second[k, k]), system[k, k], np.nan)
            for i, j in itertools.combinations_with_replacement(range(k + 1, p + 1), 2):
                system[i, j] = system[i, j] - system[k, i] * system[k, j] / system[k, k]
        solution: dict[int, Array] = {}
        for k in reversed(range(p)):
            solution[k] = (system[k, p] - sum(system[k, j] * solution[j] for j in solution)) / system[k, k]
        return [solution[k] for k in range(p)]

    model = f"{y} ~ {' + '.join(inputs[:-1])}"
    names = tuple(f"slope({model})[{name}]" if p > 1 else f"slope({model})" for name in inputs[:-1])
    return Statistic(names, inputs, _first_and_second, value, call=("slopes", y, *inputs[:-1]))


def slope(y: str, x: str) -> Statistic:
    """The least-squares slope of one column on another, with an intercept.

    Args:
        y: The response, as a column or expression.
        x: The regressor.

    Returns:
        A statistic for ``sd.jackknife`` or ``sd.experiment``.

    Examples:
        >>> sd.jackknife(sd.datasets.flights(), sd.stats.slope("air_time", "distance")).coef.round(2).tolist()
        [0.13]
    """
    return slopes(y, [x])


def custom(moments: str | Sequence[str], g: Callable[..., Array], *, name: str = "custom") -> Statistic:
    """A statistic of your own, which may be any smooth function of means.

    Args:
        moments: The columns or row-wise expressions to average.
        g: It takes one array for each moment, or with a single parameter the list of them, and works on them
            elementwise. Give it a parameter ``xp`` to get NumPy or CuPy, whichever is in use.
        name: What the table calls the statistic.

    Returns:
        A statistic for ``sd.jackknife`` or ``sd.experiment``.

    Examples:
        >>> geometric_mean = sd.stats.custom("log(distance)", lambda m, xp: xp.exp(m), name="geometric mean")
        >>> sd.jackknife(sd.datasets.flights(), geometric_mean).coef.round(2).tolist()
        [796.61]
    """
    inputs = _inputs(*as_list(moments))
    try:
        parameters = dict(inspect.signature(g).parameters)
    except (TypeError, ValueError):
        raise SubdataError(f"g must be a Python function of the means, not {g!r}.") from None
    wants_namespace = parameters.pop("xp", None) is not None
    kinds = [each.kind for each in parameters.values()]
    takes_list = len(inputs) > 1 and kinds == [inspect.Parameter.POSITIONAL_OR_KEYWORD]

    def value(xp: ModuleType, means: list[Array], shifts: list[Array]) -> list[Array]:
        whole = [_unshifted(xp, each, shift) for each, shift in zip(means, shifts)]
        try:
            found = g(*([whole] if takes_list else whole), **({"xp": xp} if wants_namespace else {}))
        except Exception as error:
            raise SubdataError(
                f"The function of {name!r} failed on arrays of means: {error!r}. Make it elementwise."
            ) from None
        if getattr(found, "shape", None) != means[0].shape:
            raise SubdataError(f"The function of {name!r} must return one value per element of its arguments.")
        return [found]

    return Statistic((name,), inputs, list, value)


def per_unit(x: str) -> Statistic:
    """The mean of the units' totals, such as revenue per user.

    Args:
        x: A column, or an expression such as ``"log(distance)"``.

    Returns:
        A statistic for ``sd.experiment``.

    Examples:
        >>> trial = sd.datasets.flights().assign(variant=lambda rows: rows["tailnum"].str[2] < "5")
        >>> miles = sd.stats.per_unit("distance")
        >>> result = sd.experiment(trial, arm="variant", control=False, unit="tailnum", metrics=[miles])
        >>> result.table[["control", "treatment"]].round()
           control  treatment
        0  78636.0    94710.0
    """
    return replace(_single("per_unit", [x], _powers(1), lambda xp, m, shifts: m[0], located=True), is_per_unit=True)


def quantile(x: str, q: float = 0.5) -> Statistic:
    """The exact quantile of the rows, by R's and NumPy's default rule. It uses every row, and takes a few passes.

    Args:
        x: A column, or an expression such as ``"log(distance)"``.
        q: The share of the rows that lie below it, between 0 and 1.

    Returns:
        A statistic for ``sd.jackknife`` or ``sd.experiment``.

    Examples:
        >>> sd.jackknife(sd.datasets.flights(), sd.stats.quantile("arr_delay", 0.9)).coef.round(2).tolist()
        [52.0]
    """
    q = check_number("q", q, 0, 1)
    return replace(mean(x), names=(f"quantile({x}, {q:g})",), quantile=q)


def median(x: str) -> Statistic:
    """The quantile at 0.5.

    Args:
        x: A column, or an expression such as ``"log(distance)"``.

    Returns:
        A statistic for ``sd.jackknife`` or ``sd.experiment``.

    Examples:
        >>> sd.jackknife(sd.datasets.flights(), sd.stats.median("arr_delay")).coef.round(2).tolist()
        [-5.0]
    """
    return replace(quantile(x), names=(f"median({x})",))
