"""What estimating the selected terms gives, with or without a refit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...kernels.sandwich import CovarianceType
from ...results.estimates import Estimates


class SelectedEstimates(NamedTuple):
    columns: np.ndarray
    estimates: Estimates  # On those columns alone.
    doubts: list[str]
    notes: Sequence[str] = ()
    cov_type: CovarianceType = CovarianceType.MODEL
