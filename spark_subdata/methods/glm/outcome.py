"""What either way of fitting finds."""

import math
from dataclasses import dataclass, field

import numpy as np

from ...design.encoding.rows import Rows
from ...engine.dataset import Dataset
from ...estimation.clusters import Clusters
from ...estimation.covariance import Estimator
from ...estimation.newton import Ending
from ...results.estimates import Estimates


@dataclass
class GlmOutcome:
    dataset: Dataset
    estimates: Estimates
    estimator: Estimator
    converged: bool
    high_leverage_rows: int
    sample: Rows | None  # For the audits.
    weight: float
    under_model: Estimates | None = None  # With the model's covariance, where the sample is audited.
    # Only a combination of blocks has these.
    blocks: str | None = None
    doubts: list[str] = field(default_factory=list)
    # Only the exact fit has these.
    ending: Ending | None = None
    clusters: Clusters | None = None
    skewness: np.ndarray | None = None  # Of each slope, under a sandwich.
    cells: Dataset | None = None  # What its passes read: the table, or its grouped rows.
    deviance: float = math.nan
    null_deviance: float = math.nan
    log_likelihood: float = math.nan
