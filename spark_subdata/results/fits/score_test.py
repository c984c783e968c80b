"""The outcome of a score test."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..display import plots
from ..display.text import counted
from ..inference import two_sided_p
from ..result import Result


@dataclass(kw_only=True, repr=False, eq=False)
class ScoreTest(Result):
    """What ``sd.score_test`` returns.

    Attributes:
        term: The term that was tested.
        value: Its value under the null hypothesis.
        statistic: It is positive where the data favour a larger value.
    """

    formula: str
    term: str
    value: float
    statistic: float
    blocks: str
    cluster_columns: list[str] = field(default_factory=list)
    cluster_counts: list[int] = field(default_factory=list)
    df: float | None = None  # Under clusters the statistic has a t distribution.

    @property
    def p_value(self) -> float:
        """The two-sided p-value."""
        return float(two_sided_p(np.asarray(self.statistic), self.df))

    @property
    def table(self) -> pd.DataFrame:
        """One row, with the statistic and its p-value."""
        row = {"value": self.value, "statistic": self.statistic, "p_value": self.p_value}
        row |= {} if self.df is None else {"df": self.df}
        return pd.DataFrame(row, index=pd.Index([self.term], name="term"))

    def _panels(self) -> list[plots.Panel]:
        return [plots.null_distribution(self.statistic, f"{self.term} = {self.value:g}: p = {self.p_value:.3g}")]

    def _facts(self) -> dict[str, str]:
        clusters = {"Clusters": counted(self.cluster_columns, self.cluster_counts)} if self.cluster_counts else {}
        return {"Formula": self.formula} | super()._facts() | clusters | {"Blocks": self.blocks}
