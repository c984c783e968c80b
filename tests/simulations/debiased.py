"""Size, power and coverage of the Wald and score tests, and the error of the thresholded estimator."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import spark_subdata as sd
from spark_subdata.design.encoding.rows import Rows
from spark_subdata.kernels.hashing import Stream, row_bucket
from spark_subdata.kernels.matrix.dense import DenseMatrix
from spark_subdata.methods.debiased.estimates import Debiasing, combine_estimates, debias_pilot
from spark_subdata.methods.debiased.pilot import start_pilot
from spark_subdata.methods.debiased.pilot_fit import PilotSettings
from spark_subdata.methods.debiased.score_test import combine_scores, score_pilot

CRITICAL = 1.959964


@dataclass(frozen=True)
class Setting:
    """The last three terms are the signals. ``tested`` is the term under test, counted from 1."""

    case: str
    n: int
    d: int
    tested: int
    family: str = "gaussian"
    signal: float = 1.0
    effect: float = 0.0

    def frame(self, seed: int) -> pd.DataFrame:
        coef = np.append(np.zeros(self.d - 3), [self.signal] * 3)
        coef[self.tested - 1] = self.effect
        return sd.simulate(self.case, self.n, p=self.d, coef=coef, family=self.family, seed=seed)


PAPER = Setting("sparse", 5000, 5000, tested=1)
CORRELATED = Setting("correlated", 2500, 500, tested=497)
LOGISTIC = Setting("correlated", 10_000, 200, tested=197, family="binomial")
POISSON = Setting("correlated", 10_000, 200, tested=197, family="poisson", signal=0.3)


def split(x: np.ndarray, blocks: int, seed: int) -> list[Rows]:
    """The blocks that ``blocks=`` and ``seed=`` make, with no response yet."""
    rows = Rows(DenseMatrix(np.asfortranarray(x)), np.zeros(len(x)), position=np.arange(len(x)))
    return [part for _, part in rows.split(row_bucket(rows.position, seed, Stream.BLOCKS, blocks))]


def statistics(setting: Setting, parts: list[Rows], y: np.ndarray, pilot: str = "refit") -> np.ndarray:
    """The Wald and score statistics of the tested term, then the signals' Wald statistics about the truth.

    These are the local steps and combinations of sd.debiased and sd.score_test, sharing their pilots to
    save time. A test holds the two ways equal.
    """
    settings = replace(PilotSettings.of(setting.family, pilot, None, None), blocks=len(parts))
    task = Debiasing(settings, True, np.array([setting.tested, *range(setting.d - 2, setting.d + 1)]))
    estimates, scores = [], []
    for block, rows in enumerate(parts):
        fitted = start_pilot(settings, replace(rows, y=y[rows.position]), True)
        estimates.append(debias_pilot(task, fitted, block)[0])
        scores.append(score_pilot(fitted, setting.tested, 0.0))
    combined = combine_estimates(task, estimates)
    wald = (combined.estimate - [0, *[setting.signal] * 3]) / combined.errors.std_error
    return np.insert(wald, 1, combine_scores(settings, scores, setting.tested)[0])


def rejections(
    setting: Setting, blocks: list[int], runs: range, effects: tuple = (0.0,), pilot: str = "refit", reuse: int = 1
) -> pd.DataFrame:
    """Percent rejections and coverage by K and effect. A Gaussian design serves ``reuse`` runs, each with new noise."""
    found = []
    for run in runs:
        if run % reuse == 0 or run == runs.start:
            frame = setting.frame(run)
            x, y = frame.iloc[:, 1:-1].to_numpy(), frame["y"].to_numpy()
            parts = {count: split(x, count, run) for count in blocks}
        else:
            y = setting.signal * x[:, -3:].sum(axis=1) + np.random.default_rng([run, 7, 7]).standard_normal(len(x))
        for count in blocks:
            for effect in effects:
                z = np.abs(statistics(setting, parts[count], y + effect * x[:, setting.tested - 1], pilot))
                found.append((count, effect, *(100.0 * (z[:2] > CRITICAL)), 100 * (z[2:] <= CRITICAL).mean()))
    return pd.DataFrame(found, columns=["K", "effect", "wald", "score", "coverage"]).groupby(["K", "effect"]).mean()


def estimation_error(runs: int, n: int, d: int, blocks: list[int]) -> pd.DataFrame:
    """The paper's Figure 3: mean L2 errors with three signals of 10."""
    setting, found = Setting("sparse", n, d, tested=1, signal=10.0), []
    truth = np.append(np.zeros(d - 3), [10.0] * 3)
    for run in range(runs):
        frame = setting.frame(run)
        x, y = frame.iloc[:, 1:-1].to_numpy(), frame["y"].to_numpy()

        def lasso(rows: Rows, y: np.ndarray = y) -> np.ndarray:
            settings = PilotSettings.of("gaussian", "lasso", np.sqrt(2 * np.log(d) / len(rows)), None)
            return start_pilot(settings, replace(rows, y=y[rows.position]), True).coef[1:]

        whole = lasso(*split(x, 1, run))
        for count in blocks:
            sparse = sd.debiased(frame, "y ~ . - id", blocks=count, seed=run).threshold().coef[1:]
            averaged = np.mean([lasso(rows) for rows in split(x, count, run)], axis=0)
            found.append((count, *(np.linalg.norm(each - truth) for each in (sparse, averaged, whole))))
    return pd.DataFrame(found, columns=["K", "thresholded", "averaged lasso", "full lasso"]).groupby("K").mean()
