"""``sd.glm``: exact, or combined from local fits in one pass."""

import math
from collections.abc import Sequence
from dataclasses import replace

from ...engine.blocks.blocking import check_block_arguments
from ...engine.progress import reported
from ...errors import SubdataError, check_choice, check_integer
from ...estimation.clusters import check_clustered_cov
from ...estimation.covariance import WITHOUT_LEVERAGES, CovarianceType, covariance_among
from ...estimation.ledger import Ledger
from ...estimation.model import parse_model
from ...kernels.families.catalogue import make_family
from ...kernels.families.positive import Poisson
from ...results.fits.glm import GlmFit
from ...sources.routes import Data
from .absorbed.fit import fit_absorbed
from .exact import fit_exactly
from .instrumented import fit_with_instruments
from .one_pass import combine_blocks
from .outcome import glm_result


@reported
def glm(
    data: Data,
    formula: str,
    *,
    family: str = "gaussian",
    link: str | None = None,
    weights: str | None = None,
    freq_weights: str | None = None,
    offset: str | None = None,
    cov: str = "model",
    cluster: str | Sequence[str] | None = None,
    combine: str = "exact",
    blocks: int | str | None = None,
    by: str | None = None,
    power: float | None = None,
    dispersion: float | None = None,
    seed: int = 0,
    missing: str = "drop",
) -> GlmFit:
    """Fit a generalised linear model to all rows, by maximum likelihood.

    Args:
        data: A Spark, pandas or polars DataFrame, an Arrow table, or what ``sd.parquet``, ``sd.delta``, ``sd.iceberg``
            or ``sd.csv`` returns.
        formula: The model in R's syntax, such as ``"y ~ x + log(z) + group"``. Effects after a bar are absorbed, as in
            ``"y ~ x | user + week"``. A last part with a tilde gives endogenous terms their instruments, as in ``"q ~ x
            | store | price ~ cost"``.
        family: ``"gaussian"``, ``"binomial"``, ``"poisson"``, ``"quasipoisson"``, ``"gamma"``, ``"tweedie"`` or
            ``"negative_binomial"``.
        link: By default it is R's: identity for the Gaussian, logit for the binomial, inverse for the gamma, and else
            log.
        weights: A column of precision weights. For a binomial share, it is the number of trials.
        freq_weights: A column of whole numbers. The fit is that of a table with each row so many times.
        offset: A column or expression, such as ``"log(exposure)"``, that is added to the linear predictor.
        cov: ``"model"``, which is checked against the sandwich, or the robust ``"hc0"``, ``"hc1"``, ``"hc2"`` or
            ``"hc3"``. With ``cluster``, ``"cr2"`` is for few clusters or few treated ones, and gives each term its own
            ``df``.
        cluster: One or two columns. Rows that share a value may be related in any way.
        combine: ``"exact"`` finds the maximum on all rows. ``"average"`` (by block size) and ``"weighted"`` (by
            information) combine one fit for each block, in one pass.
        blocks: For ``"average"`` and ``"weighted"``: a number of random blocks, or ``"stored"`` for the files or
            partitions.
        by: A column whose values make the blocks, in place of ``blocks``.
        power: The Tweedie family's variance is the mean to this power, which is 1.5 by default.
        dispersion: The negative binomial's variance is ``mean + dispersion * mean^2``. It is estimated if it is not
            given.
        seed: The seed of the random blocks, and of the sample that the checks use.
        missing: ``"drop"`` or ``"raise"``, for rows with a null or NaN in a used column.

    Returns:
        The fit. A formula with absorbed effects gives an ``AbsorbedFit``.

    Examples:
        >>> flights = sd.datasets.flights()
        >>> fit = sd.glm(flights, "I(arr_delay > 15) ~ hour + origin", family="binomial", cluster="tailnum")
        >>> fit.table[["estimate", "std_error"]]
                       estimate  std_error
        term
        Intercept     -2.452896   0.018975
        hour           0.103070   0.001033
        origin[T.JFK] -0.236287   0.017592
        origin[T.LGA] -0.168543   0.017495
    """
    distribution = make_family(family, link, power, dispersion, estimates_dispersion=combine == "exact")
    estimates_dispersion = math.isnan(distribution.dispersion)
    cov_type = CovarianceType.named(cov, is_clustered=cluster is not None)
    check_choice("combine", combine, ("exact", "average", "weighted"))
    seed = check_integer("seed", seed, 0)
    check_block_arguments(blocks, by)
    model = parse_model(
        data,
        formula,
        distribution,
        weights=weights,
        offset=offset,
        by=by,
        missing=missing,
        freq_weights=freq_weights,
        absorbs=True,
        centres=True,
        cluster=cluster,
    )
    has_instruments = bool(model.formula.sections)
    if (model.cluster or model.effects or has_instruments) and combine != "exact":
        raise SubdataError("Instruments, clusters and absorbed effects need the exact fit. Leave out combine=.")
    if has_instruments:
        covariance_among(cov, WITHOUT_LEVERAGES, "A fit with instruments")
    check_clustered_cov(cov_type, model.cluster)
    if model.effects:
        if by is not None:
            raise SubdataError("by= only splits the work, which absorbed effects do by themselves. Leave it out.")
        return fit_absorbed(model, formula, cov_type, seed)
    ledger = Ledger(replace(model, family=Poisson(distribution.link)) if estimates_dispersion else model, seed)
    if has_instruments:
        return glm_result(ledger, formula, fit_with_instruments(model, cov_type, seed))
    if combine == "exact":  # Which is the same fit however the rows are split.
        return glm_result(ledger, formula, fit_exactly(ledger, cov_type, estimates_dispersion))
    outcome = combine_blocks(model, blocks, cov_type, combine == "weighted", seed)
    return glm_result(ledger, formula, outcome, combine)
