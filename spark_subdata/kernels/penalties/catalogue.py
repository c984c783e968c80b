"""The penalties, and the names that users give them."""

import abc
from typing import ClassVar

from ...errors import SubdataError, check_choice, check_number
from .shape import NEVER, Shape

_DEFAULT_L1_RATIO = 0.5


class Penalty(abc.ABC):
    is_convex: ClassVar[bool]
    # How much further down its grid of lambdas must reach than the lasso's.
    grid_depth: ClassVar[float] = 1.0
    # The slope at zero, as a share of lambda.
    l1_ratio = 1.0

    @abc.abstractmethod
    def shape(self, lam: float) -> Shape: ...


class ElasticNet(Penalty):
    """``lam * (l1_ratio * |b| + (1 - l1_ratio) * b^2 / 2)``."""

    is_convex = True

    def __init__(self, l1_ratio: float) -> None:
        self.l1_ratio = l1_ratio

    def shape(self, lam: float) -> Shape:
        lam = float(lam)
        return Shape(lam * self.l1_ratio, lam * (1 - self.l1_ratio), NEVER, NEVER)


class Lasso(ElasticNet):
    """``lam * |b|``."""

    def __init__(self) -> None:
        super().__init__(l1_ratio=1.0)


class Ridge(ElasticNet):
    """``lam * b^2 / 2``."""

    grid_depth = 1e-2

    def __init__(self) -> None:
        super().__init__(l1_ratio=0.0)


class FoldedConcave(Penalty):
    """The lasso near zero, and flat from ``gamma * lam`` on."""

    is_convex = False
    default_gamma: ClassVar[float]
    # Where the slope starts to fall, in lambdas.
    taper_from: ClassVar[float]

    def __init__(self, gamma: float | None) -> None:
        self.gamma = check_number("gamma", self.default_gamma if gamma is None else gamma, 1 + self.taper_from)

    def shape(self, lam: float) -> Shape:
        lam = float(lam)
        if lam == 0:
            return Lasso().shape(0.0)
        return Shape(lam, 0.0, self.gamma * lam, self.taper_from * lam)


class Scad(FoldedConcave):
    default_gamma = 3.7
    taper_from = 1.0


class Mcp(FoldedConcave):
    default_gamma = 3.0
    taper_from = 0.0


_FOLDED_CONCAVE = {"scad": Scad, "mcp": Mcp}


def make_penalty(name: str, gamma: float | None = None, l1_ratio: float | None = None) -> Penalty:
    """The penalty that these arguments of ``sd.penalized`` ask for, once checked."""
    check_choice("penalty", name, ("lasso", "elasticnet", "ridge", *_FOLDED_CONCAVE))
    if gamma is not None and name not in _FOLDED_CONCAVE:
        raise SubdataError("gamma= belongs to the scad and mcp penalties. Leave it out.")
    if l1_ratio is not None and name != "elasticnet":
        raise SubdataError("l1_ratio= belongs to the elasticnet penalty. Leave it out.")
    if name in _FOLDED_CONCAVE:
        return _FOLDED_CONCAVE[name](gamma)
    if name == "elasticnet":
        return ElasticNet(check_number("l1_ratio", _DEFAULT_L1_RATIO if l1_ratio is None else l1_ratio, 0, 1, "[]"))
    return Lasso() if name == "lasso" else Ridge()
