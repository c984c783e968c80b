"""Gaussian blocks with rows to spare, from Gram matrices. One pass fits each block, and one sums its sandwich.

Such a block projects each term exactly on the others, which is least squares. So no row needs to move.
"""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...design.encoding.rows import Chunk, Rows
from ...engine.blocks.blocking import Blocking, RandomBlocks, plan_blocks
from ...engine.dataset import Dataset
from ...engine.progress import purpose
from ...errors import INPUT_CHANGED, SubdataError
from ...estimation.clusters import adjust_for_cr2, sum_cluster_scores
from ...estimation.covariance import CovarianceType
from ...estimation.cr2 import has_room
from ...estimation.equations import Sums
from ...estimation.likelihood import LikelihoodFit
from ...estimation.model import Model
from ...estimation.newton import Ending, Optimum
from ...estimation.passes import OverDataset
from ...estimation.plan import EXPANDED_BLOCK_VALUES, FOLD_GRAM_BYTES, plan_first_pass, record_declined, record_plan
from ...estimation.warm_start import WarmStart
from ...kernels.families.base import Family
from ...kernels.linear.cholesky import COLLINEAR, Cholesky, combinations_in
from ...kernels.linear.moments import Moments
from ...kernels.linear.predictor import LinearPredictor
from ...kernels.losses.base import Standardization
from .pilot import Centre, PilotReport
from .pilot_fit import PilotSettings
from .projection import AMPLE_ROWS_PER_TERM, Projection

# The sizes of random blocks vary.
_BLOCK_MARGIN = 1.1
# With fewer clusters for each term, or in effect for some term, CR2 is worth its pass.
_CLUSTERS_PER_TERM = 20
_MANY_CLUSTERS = 30


@dataclass
class TallBlock:
    """One block's least squares. Matrices are about the centre, with the intercept first, and in the data's units."""

    report: PilotReport
    centre: Centre
    coef: np.ndarray
    information: np.ndarray
    inverse: np.ndarray  # With zeros for a term that is constant or collinear.
    meat: np.ndarray  # Corrected for the degrees of freedom.
    # Under clusters, for each plain coefficient: its degrees of freedom, and the share of its variance that shows.
    by_cluster: tuple[np.ndarray, np.ndarray] | None = None

    def variances(self, places: np.ndarray, model_and_sandwich: np.ndarray) -> np.ndarray:
        """Every ``Line`` for these coefficients, from the first two."""
        if self.by_cluster is None:
            return model_and_sandwich
        df, seen = (each[places] for each in self.by_cluster)
        model = model_and_sandwich[0]
        return np.vstack([model_and_sandwich, (1 - seen) * model, model**2 / df])


def bind(model: Model, settings: PilotSettings, blocks: int | str | None) -> OverDataset:
    """Freeze the table. Where one tall block may take all rows, that pass also sums its Gram matrix."""
    if _may_be_tall(settings) and blocks in (None, 1) and model.by is None:
        return plan_first_pass(model.dataset().expecting(scans=2), model)
    return OverDataset(model.dataset().freeze())


def plan(
    passes: OverDataset, settings: PilotSettings, blocks: int | str | None, by: str | None, seed: int, result_bytes: int
) -> tuple[Blocking, dict[int, TallBlock] | None]:
    """The blocks, and their fits if all of them are tall. ``result_bytes`` is what one would send otherwise."""
    dataset, width = passes.dataset, passes.width
    if _may_be_tall(settings) and dataset.row_count() * width >= EXPANDED_BLOCK_VALUES:
        is_lone = blocks is None and by is None
        blocking = RandomBlocks(1, seed, automatic=True) if is_lone else plan_blocks(dataset, blocks, by, seed)
        has_rows = blocking.smallest(dataset) >= _BLOCK_MARGIN * AMPLE_ROWS_PER_TERM * (width + 1)
        is_summed = blocking.count == 1 or not settings.is_clustered
        if has_rows and is_summed and blocking.planned(dataset) * Moments.nbytes(width) <= FOLD_GRAM_BYTES:
            fits = _fit_blocks(passes, blocking, settings)
            if fits:
                record_plan("Each block has rows to spare, so it is fitted by least squares from its sums.")
                return blocking, fits
    record_plan("Each block's sparse fit is found from its rows, in a task of its own.")
    record_declined("Blocks from sums", "it needs a large Gaussian table, many rows for each term, and default tuning.")
    return plan_blocks(dataset, blocks, by, seed, result_bytes), None


def _may_be_tall(settings: PilotSettings) -> bool:
    return settings.family.is_linear and settings.may_project


class _BlockGrams:
    def __init__(self, blocking: Blocking, start: functools.partial[WarmStart]) -> None:
        self._blocking = blocking
        self._start = start
        self.by_block: dict[int, WarmStart] = {}

    def _of(self, block: int) -> WarmStart:
        if block not in self.by_block:
            self.by_block[block] = self._start()
        return self.by_block[block]

    def add(self, chunk: Chunk) -> None:
        for block, rows in chunk.rows.split(self._blocking.assign(chunk)):
            self._of(block).add(rows)

    def merge(self, other: _BlockGrams) -> None:
        for block, sums in other.by_block.items():
            self._of(block).merge(sums)


class _BlockMeats:
    """Each block's products of its rows' scores, with its residual sum of squares and its rows that have weight."""

    def __init__(self, blocking: Blocking, predictors: Mapping[int, LinearPredictor]) -> None:
        self._blocking = blocking
        self._predictors = predictors
        self.products: dict[int, np.ndarray] = {}
        self.rss: dict[int, float] = dict.fromkeys(predictors, 0.0)
        self.rows: Counter[int] = Counter()

    def add(self, chunk: Chunk) -> None:
        for block, rows in chunk.rows.split(self._blocking.assign(chunk)):
            if block not in self._predictors:
                raise SubdataError(INPUT_CHANGED)
            self._add_to(block, rows)

    def _add_to(self, block: int, rows: Rows) -> None:
        predictor = self._predictors[block]
        residual = rows.y - rows.eta(predictor)
        score = rows.weighted(residual)
        self.products[block] = rows.x.gram(score * score, predictor.origin) + self.products.get(block, 0.0)
        self.rss[block] += float(score @ residual)
        self.rows[block] += len(rows) if rows.weight is None else int(np.count_nonzero(rows.weight))

    def merge(self, other: _BlockMeats) -> None:
        self.rows.update(other.rows)
        for block, products in other.products.items():
            self.products[block] = products + self.products.get(block, 0.0)
            self.rss[block] += other.rss[block]


@purpose("sum each block's least squares, and then its sandwich")
def _fit_blocks(passes: OverDataset, blocking: Blocking, settings: PilotSettings) -> dict[int, TallBlock] | None:
    dataset = passes.dataset
    design = dataset.design
    nbytes = (blocking.count or 1) * Moments.nbytes(design.width)
    if passes.first is not None:
        grams = {0: passes.first}
    else:
        start = functools.partial(WarmStart, settings.family, design.width, design.intercept)
        grams = dataset.scan(functools.partial(_BlockGrams, blocking, start), nbytes).by_block
    if not all(_is_tall(sums, design.width) for sums in grams.values()):
        return None
    fits = {block: _LeastSquares(grams[block], design.intercept) for block in sorted(grams)}
    if settings.is_clustered:
        clustered = fits[0].with_clusters(dataset, settings.family)
        return {0: clustered} if clustered else None
    predictors = {block: fit.predictor for block, fit in fits.items()}
    meats = dataset.scan(functools.partial(_BlockMeats, blocking, predictors), nbytes)
    # A DataFrame may have dealt the same rows into other partitions.
    if meats.rows != {block: sums.totals.rows for block, sums in grams.items()}:
        raise SubdataError(INPUT_CHANGED)
    return {block: fit.with_meat(meats.products[block], meats.rss[block]) for block, fit in fits.items()}


def _is_tall(sums: WarmStart, width: int) -> bool:
    """Whether it has the rows, and a response that varies."""
    if sums.moments is None or sums.totals.rows < AMPLE_ROWS_PER_TERM * (width + 1):
        return False
    products = sums.moments.products
    return products[-1, -1] - products[0, -1] ** 2 / products[0, 0] > COLLINEAR * products[-1, -1]


def _noise_bound(coefficients: int) -> float:
    return 2 * math.log(max(coefficients - 1, 2))


class _LeastSquares:
    def __init__(self, sums: WarmStart, intercept: bool) -> None:
        assert sums.moments is not None
        self._totals = sums.totals
        standardization = Standardization.of(sums.moments, intercept, np.ones(len(sums.moments.origin), bool))
        products = sums.moments.about(np.append(standardization.origin, standardization.response_mean)).products
        self._information = products[:-1, :-1]
        scales = standardization.inverse_spread
        self._collinear = combinations_in(self._information * np.outer(scales, scales))
        usable = standardization.usable
        usable[list(self._collinear)] = False
        self._cholesky = Cholesky(self._information, among=usable)
        coef = self._cholesky.solve(products[:-1, -1])
        self._null_deviance = products[-1, -1]
        self._rss = max(products[-1, -1] - coef @ products[:-1, -1], 0.0)
        coef[0] += standardization.response_mean
        self.predictor = LinearPredictor(standardization.origin, coef)

    def with_clusters(self, dataset: Dataset, family: Family) -> TallBlock | None:
        """The block with the errors of a clustered ``sd.glm``. None if it needs CR2, and has no room for that."""
        size, kept = len(self._information), self._cholesky.kept
        sums = Sums(self._rss, self._rss, np.zeros(size), self._information)
        optimum = Optimum(self.predictor.origin, self.predictor.coef, kept, sums, self._rss, Ending.exact(size))
        fit = LikelihoodFit(family, optimum, self._totals, self._null_deviance)
        clusters = sum_cluster_scores(dataset, fit.equations, optimum, dataset.encoder.cluster)
        count, [effective] = clusters.fewest(), clusters.effective.values()
        if count < _CLUSTERS_PER_TERM * size or effective[kept].min() < _MANY_CLUSTERS:
            if not has_room(count, size, self._cholesky.rank):
                return None
            fit.cov_type = CovarianceType.CR2
            adjust_for_cr2(dataset, fit.equations, optimum, clusters)
        estimates = fit.estimates(clusters)
        df, seen = np.minimum(effective, count - 1), 1.0 * estimates.has_error
        if estimates.satterthwaite:
            df = np.fmax(np.asarray(estimates.plain_df), 1.0)
            seen *= np.nan_to_num(estimates.satterthwaite.seen_shares(estimates.gradients(np.arange(size))))
        block = self.with_meat(np.zeros((size, size)), self._rss)
        meat = self._information[:, kept] @ estimates.cov @ self._information[kept]
        matters = np.abs(estimates.plain_coef()) > math.sqrt(_noise_bound(size)) * estimates.std_errors()
        report = replace(block.report, clusters=count, support=np.flatnonzero(matters[1:]) + 1)
        return replace(block, report=report, meat=meat, by_cluster=(df, seen))

    def with_meat(self, meat: np.ndarray, rss: float) -> TallBlock:
        rows = self._totals.rows
        df = rows - self._cholesky.rank
        coef = self.predictor.coef
        inverse = self._cholesky.inverse()
        meat = meat * (rows / df)
        noise_bound = _noise_bound(len(coef)) * rss / df
        report = PilotReport(
            totals=self._totals,
            trouble=None,
            rss=rss,
            df=df,
            score_squares=float(meat[0, 0]),
            information=self._totals.weight,
            projection=Projection.AMPLE,
            is_full=True,
            support=np.flatnonzero((coef**2 > noise_bound * np.diag(inverse))[1:]) + 1,
            scores=np.zeros(len(coef)),
            collinear=self._collinear,
        )
        centre = Centre(self.predictor.origin, coef[0], self._totals.weight)
        return TallBlock(report, centre, coef, self._information, inverse, meat)
