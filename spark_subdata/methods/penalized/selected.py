"""What estimating the selected terms gives, with or without a refit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...estimation.audit import Audit
from ...estimation.covariance import CovarianceType
from ...estimation.newton import Ending
from ...results.estimates import Estimates


class SelectedEstimates(NamedTuple):
    columns: np.ndarray
    estimates: Estimates  # On those columns alone.
    doubts: list[str]
    notes: Sequence[str] = ()
    cov_type: CovarianceType = CovarianceType.MODEL
    audit: Audit | None = None
    ending: Ending | None = None  # With a flag for every coefficient of the design.
