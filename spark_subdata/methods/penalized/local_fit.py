"""The local step of split and conquer: one block's penalised fit, with its own lambda."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...design.encoding.rows import Rows
from ...doubts import ConvergenceWarning, Doubt, SeparationWarning
from ...engine.blocks.run import RESULT_OVERHEAD_BYTES
from ...engine.reservoir import UniformSample
from ...kernels.families.base import Family
from ...kernels.hashing import Stream, row_bucket
from ...kernels.likelihood.observations import Totals
from ...kernels.linear.moments import Moments
from ...kernels.linear.predictor import LinearPredictor
from ...kernels.losses.base import Loss
from ...kernels.solvers.path import PathSolver
from ...kernels.solvers.penalties import Penalty
from ...kernels.solvers.tuning import is_saturated, lambda_grid, polish, trace_path, walk_to
from ...results.fits.penalized import PathSummary


@dataclass(frozen=True)
class Folds:
    count: int
    seed: int

    def of(self, rows: Rows) -> np.ndarray:
        if self.count == 1:
            return np.zeros(len(rows), np.int64)
        return row_bucket(rows.units, self.seed, Stream.FOLDS, self.count)


NO_FOLDS = Folds(1, seed=0)


@dataclass(frozen=True)
class Problem:
    """What every block solves."""

    family: Family
    penalty: Penalty
    penalized: np.ndarray  # For the intercept and then each term.
    intercept: bool
    lam: float | str
    folds: Folds

    @property
    def seed(self) -> int:
        return self.folds.seed

    @property
    def width(self) -> int:
        return len(self.penalized) - 1

    @property
    def gram_bytes(self) -> int:
        """The size of one block's moments, fold by fold."""
        return self.folds.count * Moments.nbytes(self.width)

    def solver(self, loss: Loss, intercept: float = 0.0) -> PathSolver:
        return PathSolver(loss, self.penalty, self.penalized, intercept)


class BlockColumns(NamedTuple):
    """Each term's mean in a block, and whether it is constant there."""

    mean: np.ndarray
    constant: np.ndarray


@dataclass
class LocalFit:
    totals: Totals
    predictor: LinearPredictor
    lam: float
    can_judge: np.ndarray  # For each term: whether it is neither constant nor collinear in this block.
    columns: BlockColumns
    gradient: np.ndarray  # Of the mean likelihood, for each standardised term.
    trouble: Doubt | None = None
    moments: Moments | None = None  # Of a Gaussian block, if the driver can hold all blocks'.

    @staticmethod
    def nbytes(terms: int) -> int:
        """A fit's size without moments: four floats a term (coefficient, origin, mean and gradient) and two flags."""
        return (4 * 8 + 2) * (terms + 1) + RESULT_OVERHEAD_BYTES

    @property
    def chosen(self) -> np.ndarray:
        """Flag the terms that are in this block's model."""
        return self.predictor.coef[1:] != 0


@dataclass
class Pooled:
    """The path of the largest block so far, which is the one that the result shows, and any sample of the rows."""

    rows: int
    path: PathSummary | None
    sample: UniformSample | None = None

    def merge(self, other: Pooled) -> None:
        if other.rows > self.rows:
            self.rows = other.rows
            self.path = other.path
        if self.sample and other.sample:
            self.sample.pool(other.sample)


class Tuned(NamedTuple):
    """A lambda, and a rough fit at it."""

    lam: float
    predictor: LinearPredictor
    path: PathSummary | None = None
    trouble: Doubt | None = None


def tune(problem: Problem, solver: PathSolver, totals: Totals) -> Tuned:
    """Choose lambda, or walk down to the one that was given."""
    standardization = solver.loss.standardization
    if not isinstance(problem.lam, str):
        walk_to(solver, problem.lam)
        return Tuned(problem.lam, standardization.predictor(solver.beta[0]))
    path = trace_path(solver, lambda_grid(solver, totals.rows), totals.rows, problem.family.is_linear)
    best = path.best(problem.lam)
    lam = float(path.lams[best])
    solver.move_to(path.betas[best])
    trouble = None
    if path.cut_short and best == len(path.lams) - 1:
        trouble = Doubt(
            ConvergenceWarning, "its path stopped converging at the best lambda, as happens near separation"
        )
    return Tuned(lam, standardization.predictor(path.betas[best]), PathSummary.of(path, lam), trouble)


def tune_and_solve(
    problem: Problem, solver: PathSolver, totals: Totals, columns: BlockColumns
) -> tuple[LocalFit, Pooled]:
    """Choose lambda, then solve finely."""
    lam, _, summary, trouble = tune(problem, solver, totals)
    if not polish(solver, lam):
        trouble = Doubt(ConvergenceWarning, f"its fit did not converge at lam={lam:.3g}")
    elif is_saturated(solver) and not problem.family.is_linear:
        trouble = Doubt(SeparationWarning, "its response is predicted perfectly (separation)")
    standardization = solver.loss.standardization
    predictor = standardization.predictor(solver.beta[0])
    fit = LocalFit(totals, predictor, lam, standardization.usable[1:], columns, solver.gradient[1:], trouble)
    return fit, Pooled(totals.rows, summary)
