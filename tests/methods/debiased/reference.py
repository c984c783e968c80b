"""The Dantzig selector as one linear programme."""

import numpy as np
from scipy import optimize


def whole_dantzig(gram, v, bound):
    others = np.arange(len(gram)) != v
    corner, target = gram[np.ix_(others, others)], gram[v, others]
    matrix, limits = np.block([[corner, -corner], [-corner, corner]]), np.append(bound + target, bound - target)
    return np.insert(np.subtract(*np.split(optimize.linprog(np.ones(2 * len(target)), matrix, limits).x, 2)), v, 0)
