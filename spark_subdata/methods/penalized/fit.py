"""``sd.penalized``."""

from collections.abc import Sequence

from ...design.encoding.encoder import Half
from ...engine.progress import reported
from ...errors import as_list, check_choice, check_integer, check_number
from ...estimation.clusters import check_clustered_cov
from ...estimation.covariance import CovarianceType
from ...estimation.ledger import Ledger
from ...estimation.model import parse_split_model
from ...estimation.passes import OverDataset
from ...kernels.families.catalogue import SPARSE_FAMILIES, make_family
from ...kernels.solvers.penalties import make_penalty
from ...kernels.solvers.tuning import CROSS_VALIDATION_RULES, RULES
from ...results.fits.penalized import PenalizedFit
from ...results.history import PenaltySettings
from ...sources.routes import Data
from .blocks import bind, fit_locally
from .conclusion import Request, conclude
from .local_fit import Folds

_MAX_FOLDS = 100


@reported
def penalized(
    data: Data,
    formula: str,
    *,
    family: str = "gaussian",
    penalty: str = "lasso",
    lam: float | str = "cv",
    gamma: float | None = None,
    l1_ratio: float | None = None,
    unpenalized: str | Sequence[str] = (),
    blocks: int | str | None = None,
    by: str | None = None,
    vote: float = 0.5,
    refit: bool | None = None,
    inference: str = "adjusted",
    cov: str | None = None,
    cluster: str | Sequence[str] | None = None,
    folds: int = 10,
    weights: str | None = None,
    offset: str | None = None,
    seed: int = 0,
    missing: str = "drop",
) -> PenalizedFit:
    """Select terms by a vote among penalised fits of the blocks, and estimate them (Chen and Xie).

    Each block minimises its mean negative log-likelihood, plus the penalty on its standardised columns. For the
    Gaussian family that is RSS / 2n. ``blocks=1`` is the penalised fit of all rows.

    Args:
        data: A Spark, pandas or polars DataFrame, an Arrow table, or what ``sd.parquet``, ``sd.delta``, ``sd.iceberg``
            or ``sd.csv`` returns.
        formula: The model in R's syntax, such as ``"y ~ x + log(z) + group"``.
        family: ``"gaussian"``, ``"binomial"`` or ``"poisson"``.
        penalty: ``"lasso"``, ``"elasticnet"``, ``"ridge"``, ``"scad"`` or ``"mcp"``.
        lam: The penalty's strength, or how each block chooses its own: ``"cv"``, ``"cv1se"`` or ``"bic"``.
        gamma: The concavity of SCAD or MCP, which is 3.7 or 3 by default.
        l1_ratio: The lasso's share of the elastic net, which is 0.5 by default.
        unpenalized: Terms that are always in the model.
        blocks: A number of random blocks, or ``"stored"`` for the files or partitions. By default there are as few as
            memory allows.
        by: A column whose values make the blocks, in place of ``blocks``.
        vote: A term is selected if more than this share of the blocks chose it.
        refit: Whether to refit the selected terms without a penalty, which is the default except for ridge. Otherwise
            the shrunken fits are combined, and have no standard errors.
        inference: For a refit, ``"adjusted"`` widens the p-values and intervals to allow for the selection. ``"split"``
            selects on half of the rows and estimates on the rest. ``"assumed"`` ignores the selection.
        cov: As for ``sd.glm``. By default it is ``"model"``, or ``"hc1"`` if a check finds that they differ.
        cluster: A column whose rows may be related in any way. Folds, blocks and halves then hold whole clusters.
        folds: The number of folds in cross-validation.
        weights: A column of precision weights. For a binomial share, it is the number of trials.
        offset: A column or expression, such as ``"log(exposure)"``, that is added to the linear predictor.
        seed: The seed of all random choices.
        missing: ``"drop"`` or ``"raise"``, for rows with a null or NaN in a used column.

    Returns:
        The fit. A term that was not selected has the estimate 0.

    Examples:
        >>> wide = sd.simulate("normal", 5000, p=30, coef=[1, 1, 1])
        >>> sd.penalized(wide, "y ~ . - id", penalty="scad", blocks=5).selected
        ['x1', 'x2', 'x3']
    """
    check_choice("family", family, SPARSE_FAMILIES)
    distribution = make_family(family)
    penalty_function = make_penalty(penalty, gamma, l1_ratio)
    lam = _checked_lambda(lam)
    vote = check_number("vote", vote, 0, 1, "[)")
    seed = check_integer("seed", seed, 0)
    row_folds = Folds(_fold_count(folds, lam), seed)
    refit = penalty_function.l1_ratio != 0 if refit is None else refit
    settings = PenaltySettings(gamma, l1_ratio, as_list(unpenalized), cov)
    request = Request(formula, penalty, lam, vote, refit, inference, settings)
    asked = request.asked(is_clustered=cluster is not None)
    audits = refit and asked.audits and not asked.splits
    model = parse_split_model(data, formula, distribution, weights, offset, blocks, by, cluster, missing)
    check_clustered_cov(asked.cov_type or CovarianceType.MODEL, model.cluster)
    passes = (
        OverDataset(model.dataset().expecting(2).freeze()) if asked.splits else bind(model, row_folds, blocks, audits)
    )
    dataset = passes.dataset
    problem = request.problem(distribution, dataset.design, row_folds)
    if asked.splits:
        dataset.use_half(Half(is_first=True, seed=seed))
    local = fit_locally(passes, problem, blocks, by, audits, refit)
    return conclude(request, Ledger(model, seed), dataset, problem, local)


def _checked_lambda(lam: float | str) -> float | str:
    if not isinstance(lam, str):
        return check_number("lam", lam, 0, ends="[)")
    check_choice("lam", lam, RULES)
    return lam


def _fold_count(folds: int, lam: float | str) -> int:
    """The number of folds, which is one where there is no cross-validation."""
    folds = check_integer("folds", folds, 2)
    check_number("folds", folds, 2, _MAX_FOLDS, "[]")
    return folds if lam in CROSS_VALIDATION_RULES else 1
