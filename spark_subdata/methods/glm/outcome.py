"""What either way of fitting finds."""

import math
from dataclasses import dataclass, field

from ...design.rows import Rows
from ...results.estimates import Estimates


@dataclass
class GlmOutcome:
    estimates: Estimates
    doubts: list[str]
    converged: bool
    scale: float
    observations: int
    high_leverage_rows: int
    sample: Rows | None  # For the audit, where the covariance is the model's.
    blocks: str | None = None
    cluster_counts: list[int] = field(default_factory=list)
    # These need a pass at the final estimate.
    deviance: float = math.nan
    null_deviance: float = math.nan
    log_likelihood: float = math.nan
