"""Families by the names that users give."""

import math

from ...errors import SubdataError, check_choice, check_number
from .base import Family
from .binomial import Binomial
from .gaussian import Gaussian
from .positive import Gamma, NegativeBinomial, Poisson, QuasiPoisson, Tweedie

FAMILIES: dict[str, type[Family]] = {
    kind.name: kind for kind in (Gaussian, Binomial, Poisson, QuasiPoisson, Gamma, Tweedie, NegativeBinomial)
}
# Those that the penalised and debiased methods take, each with its canonical link.
SPARSE_FAMILIES = (Gaussian.name, Binomial.name, Poisson.name)
_DEFAULT_POWER = 1.5


def make_family(
    name: str,
    link: str | None = None,
    power: float | None = None,
    dispersion: float | None = None,
    estimates_dispersion: bool = False,
) -> Family:
    """The family that these arguments of ``sd.glm`` ask for. A dispersion that is yet to be estimated is NaN."""
    name = name.replace("-", "_") if isinstance(name, str) else name
    check_choice("family", name, FAMILIES)
    kind = FAMILIES[name]
    links = {each.name: each for each in kind.links}
    link = kind.links[0].name if link is None else link
    check_choice(f"The {name} family's link", link, links)
    if power is not None and kind is not Tweedie:
        raise SubdataError("power= belongs to the tweedie family. Leave it out.")
    if dispersion is not None and kind is not NegativeBinomial:
        raise SubdataError("dispersion= belongs to the negative_binomial family. Leave it out.")
    if dispersion is None and kind is NegativeBinomial:
        if estimates_dispersion:
            return NegativeBinomial(links[link](), math.nan)
        raise SubdataError(
            "Only the exact sd.glm estimates the negative binomial's dispersion. Pass dispersion=, which is a in "
            "mean + a * mean^2, or take family='quasipoisson'."
        )
    if kind is Tweedie:
        return Tweedie(links[link](), check_number("power", _DEFAULT_POWER if power is None else power, 1, ends="[)"))
    if kind is NegativeBinomial:
        return NegativeBinomial(links[link](), check_number("dispersion", dispersion, 0))
    return kind(links[link]())


def restore_family(name: str, link_name: str, power: float, dispersion: float) -> Family:
    """The family that has these attributes."""
    return make_family(name, link_name, power if name == Tweedie.name else None, dispersion or None)
