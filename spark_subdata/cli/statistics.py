"""Statistics written as text, such as ``corr(a, log(b))``."""

import re
from typing import Any

from .. import stats
from ..errors import as_list, unknown_name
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
        if name == "quantile" and len(inputs) == 2:
            return stats.quantile(inputs[0], number_or_text(inputs[1]))
        return stats.slopes(inputs[0], inputs[1:]) if name == "slopes" else getattr(stats, name)(*inputs)
    except (TypeError, IndexError):
        raise UsageError(f"{text!r} has the wrong number of inputs.") from None


def number_or_text(value: Any) -> Any:
    """The number that a flag's text spells, if any. The method refuses anything else."""
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value


def parse_metrics(metrics: str | list[str] | dict[str, str]) -> dict[str, Statistic]:
    """Statistics by name: from a config file's table, or from texts such as ``revenue=per_unit(revenue)``."""
    if isinstance(metrics, dict):
        return {name: parse_statistic(text) for name, text in metrics.items()}
    named = (re.fullmatch(r"(?:([^=()]+)=)?(.*)", str(text), re.DOTALL) for text in as_list(metrics))
    return {(each[1] or each[2]).strip(): parse_statistic(each[2]) for each in named if each}
