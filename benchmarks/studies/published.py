"""Figures from the papers' tables."""

import pandas as pd

_SELECTION = ["paper selected", "paper sensitivity", "paper specificity"]

CHEN_XIE_TABLE_1 = pd.DataFrame(
    [(1, 151.36, 100, 87.49), (2, 210.16, 100, 81.43), (4, 97.64, 100, 93.03), (6, 47.92, 100, 98.15)],
    columns=["K", *_SELECTION],
).set_index("K")

# The rows with n = 10,000.
CHEN_XIE_TABLE_2 = pd.DataFrame(
    [
        ("gaussian", "independent", 1, "scad", 34.58, 100, 99.53),
        ("gaussian", "independent", 10, "scad", 30, 100, 100),
        ("gaussian", "correlated", 1, "scad", 34.00, 96.00, 99.46),
        ("gaussian", "correlated", 10, "scad", 28.72, 95.87, 100),
        ("gaussian", "independent", 1, "mcp", 34.58, 100, 99.79),
        ("gaussian", "independent", 10, "mcp", 30, 100, 100),
        ("gaussian", "correlated", 1, "mcp", 31.92, 100, 99.80),
        ("gaussian", "correlated", 10, "mcp", 29.98, 99.93, 100),
        ("binomial", "independent", 1, "scad", 35.54, 100, 96.74),
        ("binomial", "independent", 5, "scad", 31.70, 100, 99.00),
        ("binomial", "correlated", 1, "scad", 38.18, 99.33, 95.02),
        ("binomial", "correlated", 5, "scad", 32.38, 96.07, 97.84),
        ("binomial", "independent", 1, "mcp", 31.8, 100, 98.94),
        ("binomial", "independent", 5, "mcp", 30.24, 99.87, 99.84),
        ("binomial", "correlated", 1, "mcp", 35.48, 98.73, 96.55),
        ("binomial", "correlated", 5, "mcp", 28.7, 92.93, 99.52),
    ],
    columns=["family", "design", "K", "penalty", *_SELECTION],
).set_index(["family", "design", "K", "penalty"])

# Wu, Zhu and Wang's Table 2, which gives the size of the bias and not its sign.
JACKKNIFE = pd.DataFrame(
    [
        (50, 100, 2.038e-3, 0.050e-3, 92.1, 95.8),
        (50, 200, 2.054e-3, 0.066e-3, 87.8, 97.0),
        (50, 500, 1.956e-3, 0.032e-3, 73.6, 96.8),
        (50, 1000, 1.907e-3, 0.078e-3, 50.8, 95.4),
        (100, 1000, 0.904e-3, 0.038e-3, 72.9, 95.6),
        (200, 1000, 0.477e-3, 0.018e-3, 83.3, 96.4),
    ],
    columns=["n", "K", "paper bias plain", "paper bias debiased", "paper coverage plain", "paper coverage debiased"],
).set_index(["n", "K"])
