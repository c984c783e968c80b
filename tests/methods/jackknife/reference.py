"""Every statistic beside a plain function of the rows."""

import numpy as np
from scipy import stats

from spark_subdata.stats import corr, cov, custom, cv, kurtosis, mean, ratio, skewness, slope, slopes, std, var

INPUTS = ["a", "b", "c"]
PAIRS = [
    (mean("a"), lambda a, b, c: a.mean()),
    (var("a"), lambda a, b, c: a.var()),
    (std("b"), lambda a, b, c: b.std()),
    (cv("b"), lambda a, b, c: stats.variation(b)),
    (skewness("c"), lambda a, b, c: stats.skew(c)),
    (kurtosis("c"), lambda a, b, c: stats.kurtosis(c, fisher=False)),
    (cov("a", "c"), lambda a, b, c: np.cov(a, c, bias=True)[0, 1]),
    (corr("b", "a"), lambda a, b, c: np.corrcoef(a, b)[0, 1]),
    (ratio("c", "a"), lambda a, b, c: c.sum() / a.sum()),
    (slope("c", "b"), lambda a, b, c: np.polyfit(b, c, 1)[0]),
    (slopes("c", ["a", "b"]), lambda a, b, c: np.linalg.lstsq(np.column_stack([a, b, a**0]), c, rcond=None)[0][:2]),
    (custom(["a", "b"], lambda a, b, xp: xp.log(a) * b), lambda a, b, c: np.log(a.mean()) * b.mean()),
    (custom(["a", "b"], lambda m: m[0] / m[1] ** 2), lambda a, b, c: a.mean() / b.mean() ** 2),
]
STATISTICS = [statistic for statistic, _ in PAIRS]


def values(rows):
    return np.hstack([plain(*rows) for _, plain in PAIRS])


def leave_one_out(rows):
    """The values, and what leaving out each row adds to them."""
    whole = values(rows)
    return whole, np.array([values(np.delete(rows, j, axis=1)) for j in range(rows.shape[1])]) - whole
