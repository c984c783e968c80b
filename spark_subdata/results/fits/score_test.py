"""The outcome of a score test."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..display import plots
from ..inference import two_sided_p
from ..result import Result


@dataclass(kw_only=True, repr=False, eq=False)
class ScoreTest(Result):
    """What ``sd.score_test`` returns."""

    formula: str
    term: str
    value: float
    statistic: float
    blocks: str

    @property
    def p_value(self) -> float:
        return float(two_sided_p(np.asarray(self.statistic), None))

    @property
    def table(self) -> pd.DataFrame:
        row = {"value": self.value, "statistic": self.statistic, "p_value": self.p_value}
        return pd.DataFrame(row, index=pd.Index([self.term], name="term"))

    def _panels(self) -> list[plots.Panel]:
        return [plots.null_distribution(self.statistic, f"{self.term} = {self.value:g}: p = {self.p_value:.3g}")]

    def _facts(self) -> dict[str, str]:
        return {"Formula": self.formula} | super()._facts() | {"Blocks": self.blocks}
