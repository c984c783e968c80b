"""``update`` for a Gaussian fit by ``sd.penalized``: the earlier moments and the new ones, as one block."""

from ...engine.blocks.blocking import RandomBlocks
from ...engine.progress import reported
from ...estimation.covariance import CovarianceType
from ...estimation.ledger import Ledger
from ...estimation.likelihood import first_pass, no_weight
from ...estimation.plan import plan_exact_fit
from ...kernels.linear.moments import Moments
from ...results.fits.penalized import PenalizedFit
from ...sources.routes import Data
from .block_fit import FoldMoments, fit_from_moments
from .blocks import LocalFits
from .conclusion import Request, conclude
from .local_fit import NO_FOLDS, LocalFit


@reported
def update(fit: PenalizedFit, data: Data, batch: str | None) -> PenalizedFit:
    ledger = Ledger.after(fit, data, batch)
    assert ledger.history and ledger.history.penalty
    request = Request(fit.formula, fit.penalty, fit.lam, fit.vote, fit.refitted, fit.inference, ledger.history.penalty)
    dataset, passes = plan_exact_fit(ledger.model, CovarianceType.MODEL, ledger.seed)
    first = first_pass(passes, fit.family, dataset.design.intercept)
    if first.moments is None:
        raise no_weight()
    ledger.admit(dataset.design, first)
    assert ledger.past

    block = FoldMoments(fit.family, NO_FOLDS)
    moments = first.moments + ledger.past.moments()
    block.moments, block.totals = Moments(moments.origin, moments.products[None]), first.totals + ledger.past.totals
    problem = request.problem(fit.family, dataset.design, NO_FOLDS)
    local_fit, _ = fit_from_moments(problem, True, 0, block)
    assert isinstance(local_fit, LocalFit)
    local = LocalFits(RandomBlocks(1, ledger.seed), {0: local_fit}, None, passes.sample)
    return conclude(request, ledger, dataset, problem, local)
