"""sd.glm: coverage of its intervals."""

import numpy as np

import spark_subdata as sd


def coverage(runs: int, n: int, family: str, **options: object) -> float:
    truth, covered = np.array([-0.5, 0.5, -0.3, 0.0]), []
    for run in range(runs):
        frame = sd.simulate("correlated", n, p=3, coef=truth[1:], intercept=truth[0], family=family, seed=run)
        table = sd.glm(frame, "y ~ . - id", family=family, **options).table
        covered.append((table["ci_low"] <= truth) & (truth <= table["ci_high"]))
    return float(np.mean(covered))
