"""Statistics written as text, such as ``corr(a, log(b))``."""

import re

from .. import stats
from ..errors import unknown_name
from ..kernels.resampling.jackknife import Statistic
from .config import UsageError


def parse_statistic(text: str) -> Statistic:
    """A call of one of ``sd.stats``, whose inputs are columns or expressions. Nothing in it is run."""
    call = re.fullmatch(r"\s*(\w+)\((.*)\)\s*", str(text), re.DOTALL)
    if not call:
        raise UsageError(f"{text!r} is not a statistic. Write it like 'mean(x)' or 'corr(x, y)'.")
    name = call[1]
    known = [each for each in stats.__all__ if each != "custom"]
    if name not in known:
        raise UsageError(str(unknown_name("statistic", name, known)))
    # Expressions have no commas of their own, but a name in backticks may.
    inputs = [each.strip() for each in re.findall(r"(?:`[^`]*`|[^,])+", call[2])]
    try:
        return stats.slopes(inputs[0], inputs[1:]) if name == "slopes" else getattr(stats, name)(*inputs)
    except (TypeError, IndexError):
        raise UsageError(f"{text!r} has the wrong number of inputs.") from None
