"""``update`` for a fit by ``sd.glm``."""

from ...engine.progress import reported
from ...estimation.covariance import CovarianceType
from ...estimation.ledger import Ledger
from ...results.fits.glm import GlmFit
from ...sources.routes import Data
from .exact import fit_exactly
from .outcome import glm_result


@reported
def update(fit: GlmFit, data: Data, batch: str | None) -> GlmFit:
    ledger = Ledger.after(fit, data, batch)
    return glm_result(ledger, fit.formula, fit_exactly(ledger, CovarianceType(fit.cov_type)))
