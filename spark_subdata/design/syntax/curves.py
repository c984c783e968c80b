"""poly, bs, ns and cut, as in R. Each column becomes a piecewise polynomial, which NumPy and SQL both evaluate."""

from __future__ import annotations

import ast
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import SubdataError, check_integer
from ...kernels.histogram import Histogram
from .expressions import Expression, combined, number_expression

# What each takes after its variable, in R's order.
CURVES = {"poly": ("degree", "raw"), "bs": ("df", "knots", "degree"), "ns": ("df", "knots")}
# A spline also takes this, by name. Python's parser needs it spelt without R's dot.
_BOUNDARY = "Boundary_knots"
_CUBIC = 3
# As in R, intervals of equal width reach this share of the range beyond the values.
_CUT_MARGIN = 1e-3
_HUGE = 1e308
_MAX_DEGREE = 12
_MAX_DF = 200


@dataclass(frozen=True)
class Curve:
    kind: str
    degree: int
    # How many interior knots go at quantiles, or else where they are.
    knots: int | tuple[float, ...] = 0
    is_raw: bool = False
    ends: tuple[float, ...] = ()  # The boundary knots, if they are not the least and the greatest value.

    @property
    def depends_on_rows(self) -> bool:
        return not (self.is_raw or (self.ends and (self.knots == 0 or isinstance(self.knots, tuple))))

    def basis(self, of: Expression, values: Histogram, label: str) -> list[Expression]:
        if self.is_raw:
            return [_piecewise(of, [], [0.0], [powers]) for powers in np.eye(self.degree + 1)[1:]]
        if len(values.counts) <= (self.degree if self.kind == "poly" else 1):
            raise SubdataError(f"{label!r} has only {len(values.counts)} distinct values to go on. Use fewer columns.")
        if self.kind == "poly":
            return _orthogonal_polynomials(of, values, self.degree)
        knots = self._knots(values, label)
        return _b_splines(of, knots, self.degree) if self.kind == "bs" else _natural_splines(of, knots)

    def _knots(self, values: Histogram, label: str) -> np.ndarray:
        """The curve's knots, with the ends of its range."""
        low, high = self.ends or (values.low[0], values.high[-1])
        if isinstance(self.knots, int):  # As in R, values beyond the ends do not count.
            inner = values.quantiles(np.linspace(0, 1, self.knots + 2)[1:-1], low, high)
        else:
            inner = np.sort(self.knots)
        knots = np.array([low, *inner, high])
        if not (np.isfinite(knots).all() and (np.diff(knots) > 0).all()):
            raise SubdataError(
                f"The knots of {label!r} must differ and lie between the ends, but with those they are "
                f"{', '.join(f'{knot:g}' for knot in knots)}. Lower df, or give knots=[...]."
            )
        return knots


@dataclass(frozen=True)
class Cut:
    """R's cut(): a categorical of a number's intervals."""

    breaks: int | tuple[float, ...]  # How many intervals of equal width, or else their ends.
    is_closed_right: bool = True
    includes_lowest: bool = False

    @property
    def depends_on_rows(self) -> bool:
        return isinstance(self.breaks, int)

    def bins(self, of: Expression, values: Histogram, label: str) -> tuple[tuple[str, Expression], ...]:
        """Each interval's name and indicator, which is undefined for a value in none."""
        ends = self._ends(values, label)
        # A piece holds its lower break, so an end that belongs to the interval below moves up by the last digit.
        is_held_below = np.full(len(ends), self.is_closed_right)
        is_held_below[0 if self.is_closed_right else -1] ^= self.includes_lowest
        breaks = np.clip(np.where(is_held_below, np.nextafter(ends, np.inf), ends), -_HUGE, _HUGE)
        if values.low[0] < breaks[0] or values.high[-1] >= breaks[-1]:
            raise SubdataError(
                f"The values of {label!r} run from {values.low[0]:g} to {values.high[-1]:g}, and some lie in no "
                "interval. Widen the breaks, to -Inf and Inf if need be, or pass include.lowest=True."
            )
        # As R's lm does, leave out an interval that has no value.
        used = np.flatnonzero(np.searchsorted(values.low, breaks[1:]) > np.searchsorted(values.high, breaks[:-1]))
        if len(used) < 2:
            raise SubdataError(f"All values of {label!r} lie in one interval. Choose breaks among the values.")
        pieces = np.eye(len(ends) + 1)[used + 1, :, None]
        is_inside = _piecewise(of, breaks, np.zeros(len(ends) + 1), pieces.sum(axis=0))
        others = [
            combined("/", [_piecewise(of, breaks, np.zeros(len(ends) + 1), each), is_inside]) for each in pieces[1:]
        ]
        texts = _distinct_texts(ends)
        names = [
            f"{'(' if is_held_below[i] else '['}{texts[i]},{texts[i + 1]}{']' if is_held_below[i + 1] else ')'}"
            for i in used
        ]
        return tuple(zip(names, [combined("-", [number_expression(1), *others]), *others]))

    def _ends(self, values: Histogram, label: str) -> np.ndarray:
        if len(values.counts) < 2:
            raise SubdataError(f"{label!r} has only {len(values.counts)} distinct values to go on. Leave it out.")
        if not isinstance(self.breaks, int):
            return np.array(self.breaks)
        low, high = values.low[0], values.high[-1]
        ends = np.linspace(low, high, self.breaks + 1)
        ends[[0, -1]] += np.array([-1, 1]) * (high - low) * _CUT_MARGIN
        return ends


def _distinct_texts(ends: np.ndarray) -> list[str]:
    """The ends with three digits or more: as few as tell them apart, and never with an exponent for their size."""
    spellings = ([_spelt(end, digits) for end in ends] for digits in range(3, 18))
    return next(texts for texts in spellings if len(set(texts)) == len(texts))


def _spelt(end: float, digits: int) -> str:
    if np.isinf(end):
        return "Inf" if end > 0 else "-Inf"
    if float(end).is_integer():
        return f"{end:.0f}"
    return f"{end:.{digits - 2}f}" if abs(end) >= 10 ** (digits - 1) else f"{end:.{digits}g}"


def _arguments(call: ast.Call, by_place: Sequence[str], by_name: Sequence[str], label: str) -> dict[str, Any]:
    """The constants that follow a call's variable."""
    assert isinstance(call.func, ast.Name)
    nodes = dict(zip(by_place, call.args[1:])) | {each.arg or "": each.value for each in call.keywords}
    if len(nodes) != len(call.args) - 1 + len(call.keywords) or not nodes.keys() <= {*by_place, *by_name}:
        takes = ", ".join([*by_place, *by_name]).replace("_", ".")
        raise SubdataError(f"{label!r} is not allowed. After its variable, {call.func.id}() takes {takes}.")
    return {name: _constant(node, label) for name, node in nodes.items()}


def cut_from_call(call: ast.Call, label: str) -> Cut:
    given = _arguments(call, ["breaks"], ["right", "include_lowest"], label)
    breaks = given.get("breaks", [])
    if isinstance(breaks, list):
        breaks = tuple(sorted(set(map(float, breaks))))
    count = len(breaks) - 1 if isinstance(breaks, tuple) else breaks
    if not (isinstance(count, int) and 2 <= count <= _MAX_DF):
        raise SubdataError(
            f"{label!r} needs 2 to {_MAX_DF} intervals. Give their number, or their ends as c(0, 10, 20)."
        )
    return Cut(breaks, bool(given.get("right", True)), bool(given.get("include_lowest")))


def curve_from_call(call: ast.Call, label: str) -> Curve:
    assert isinstance(call.func, ast.Name)
    kind = call.func.id
    given = _arguments(call, CURVES[kind], [_BOUNDARY] * (kind != "poly"), label)
    degree = check_integer(f"The degree of {label!r}", given.get("degree", 1 if kind == "poly" else _CUBIC), 1)
    without_knots = 1 if kind == "ns" else degree
    df = check_integer(f"The df of {label!r}", given.get("df", without_knots), without_knots)
    if degree > _MAX_DEGREE or df > _MAX_DF:
        raise SubdataError(f"{label!r} is too wide. The degree may be {_MAX_DEGREE}, and df {_MAX_DF}.")
    ends = tuple(np.sort(np.array(given.get(_BOUNDARY, []), float, ndmin=1)).tolist())
    if len(ends) != 2 * (_BOUNDARY in given):
        raise SubdataError(f"{label!r} needs two boundary knots. Write Boundary.knots=c(low, high).")
    if "knots" not in given:
        return Curve(kind, degree, df - without_knots, bool(given.get("raw")), ends)
    if "df" in given:
        raise SubdataError(f"{label!r} has both df and knots. Give one.")
    return Curve(kind, degree, tuple(np.array(given["knots"], float, ndmin=1).tolist()), ends=ends)


def _constant(node: ast.expr, label: str) -> float | list[float]:
    """A number, or a list of them."""

    def number(each: ast.expr) -> float:
        match each:
            case ast.Constant(value=int() | float() as value):
                return value
            case ast.Name(id="Inf"):
                return math.inf
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -number(operand)
        raise SubdataError(f"{label!r} takes one variable, and then only numbers. Write those out.")

    match node:
        case ast.List(elts=entries) | ast.Tuple(elts=entries) | ast.Call(func=ast.Name(id="c"), args=entries):
            return list(map(number, entries))
    return number(node)


def _piecewise(of: Expression, breaks: object, origins: object, coefficients: object) -> Expression:
    """``coefficients`` has a row for each piece, in rising powers of the distance from its origin."""
    rows = tuple(map(tuple, np.array(coefficients, float).tolist()))
    return Expression("piecewise", (tuple(np.array(breaks).tolist()), tuple(np.array(origins).tolist()), rows), (of,))


def _orthogonal_polynomials(of: Expression, values: Histogram, degree: int) -> list[Expression]:
    """Polynomials that are orthogonal over the rows, of unit length and with a positive leading coefficient."""
    points = (values.low + values.high) / 2
    centre = np.average(points, weights=values.counts)
    scale = math.sqrt(np.average((points - centre) ** 2, weights=values.counts))
    powers = np.vander((points - centre) / scale, degree + 1, increasing=True)
    triangle = np.linalg.qr(powers * np.sqrt(values.counts)[:, None], mode="r")
    coefficients = np.linalg.inv(triangle) * np.sign(np.diag(triangle)) / scale ** np.arange(degree + 1)[:, None]
    return [_piecewise(of, [], [centre], [coefficients[: j + 1, j]]) for j in range(1, degree + 1)]


def _taylor_coefficients(knots: np.ndarray, degree: int, at: np.ndarray) -> np.ndarray:
    """Taylor coefficients by point, power and B-spline. The first spline is left out, since the intercept spans it."""
    from scipy.interpolate import BSpline

    repeated = np.pad(knots, degree, mode="edge")
    splines = BSpline(repeated, np.eye(len(repeated) - degree - 1)[:, 1:], degree)
    return np.stack([splines(at, power) / math.factorial(power) for power in range(degree + 1)], axis=1)


def _b_splines(of: Expression, knots: np.ndarray, degree: int) -> list[Expression]:
    """Beyond the ends, the outer pieces go on."""
    pieces = _taylor_coefficients(knots, degree, knots[:-1])
    return [_piecewise(of, knots[1:-1], knots[:-1], spline) for spline in np.moveaxis(pieces, 2, 0)]


def _natural_splines(of: Expression, knots: np.ndarray) -> list[Expression]:
    """The cubic splines with no curvature at the ends, beyond which they are straight."""
    origins = np.append(knots[0], knots)
    pieces = _taylor_coefficients(knots, _CUBIC, origins)
    without_curvature = np.linalg.qr(pieces[[0, -1], 2].T, mode="complete")[0][:, 2:]
    pieces = pieces @ without_curvature
    pieces[[0, -1], 2:] = 0.0
    return [_piecewise(of, knots, origins, spline) for spline in np.moveaxis(pieces, 2, 0)]
