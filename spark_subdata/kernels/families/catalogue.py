"""Families by the names that users give."""

from ...errors import SubdataError, check_choice, check_number
from .base import Family
from .binomial import Binomial
from .gaussian import Gaussian
from .positive import Gamma, NegativeBinomial, Poisson, Tweedie

FAMILIES: dict[str, type[Family]] = {
    kind.name: kind for kind in (Gaussian, Binomial, Poisson, Gamma, Tweedie, NegativeBinomial)
}
# Those that the penalised and debiased methods take, each with its canonical link.
SPARSE_FAMILIES = (Gaussian.name, Binomial.name, Poisson.name)
_DEFAULT_POWER = 1.5


def make_family(
    name: str, link: str | None = None, power: float | None = None, dispersion: float | None = None
) -> Family:
    """The family that these arguments of ``sd.glm`` ask for, once checked."""
    name = name.replace("-", "_") if isinstance(name, str) else name
    check_choice("family", name, FAMILIES)
    kind = FAMILIES[name]
    links = {each.name: each for each in kind.links}
    link = kind.links[0].name if link is None else link
    check_choice(f"The {name} family's link", link, links)
    if power is not None and kind is not Tweedie:
        raise SubdataError("power= belongs to the tweedie family. Leave it out.")
    if (dispersion is None) == (kind is NegativeBinomial):
        raise SubdataError("The negative_binomial family, and no other, takes dispersion=: a in mean + a * mean^2.")
    if kind is Tweedie:
        return Tweedie(links[link](), check_number("power", _DEFAULT_POWER if power is None else power, 1, ends="[)"))
    if kind is NegativeBinomial:
        return NegativeBinomial(links[link](), check_number("dispersion", dispersion, 0))
    return kind(links[link]())


def restore_family(name: str, link_name: str, power: float, dispersion: float) -> Family:
    """The family that has these attributes."""
    return make_family(name, link_name, power if name == Tweedie.name else None, dispersion or None)
