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
        return {name: _metric(text) for name, text in metrics.items()}
    matches = (re.fullmatch(r"(?:([^=()]+)=)?(.*)", str(text), re.DOTALL) for text in as_list(metrics))
    named = [((each[1] or each[2]).strip(), _metric(each[2])) for each in matches if each]
    if len(dict(named)) < len(named):
        raise UsageError("Two metrics have the same name. Give each its own, as in 'spend=mean(revenue)'.")
    return dict(named)


def _metric(text: str) -> Statistic:
    """A column's name stands for its mean."""
    return parse_statistic(text) if "(" in str(text) else stats.mean(text)
