"""The long runs behind docs/validation.md. Each gives the table that bears its name there."""

import pandas as pd

from tests.simulations import debiased
from tests.simulations.iboss import coverage
from tests.simulations.jackknife import correlation
from tests.simulations.penalized import selection

from . import experiments, iboss, jackknife, models, panels, penalized, published, real, units

CASES = ["normal", "lognormal", "t2", "mixture", "interactions"]


def paper_size() -> pd.DataFrame:
    few = debiased.rejections(debiased.PAPER, [1, 10, 25], range(250), reuse=25)
    many = debiased.rejections(debiased.PAPER, [50, 100, 200], range(50), reuse=25)
    return pd.concat([few.assign(runs=250), many.assign(runs=50)]).droplevel("effect")


def chen_xie_table_2() -> pd.DataFrame:
    found = pd.concat({
        (family, design, count): selection(runs, design, family, 10_000, p, count, ["scad", "mcp"])
        for family, p, blocks in (("gaussian", 1000, 10), ("binomial", 200, 5))
        for design in ("independent", "correlated")
        for count, runs in ((1, 10), (blocks, 20))
    }, names=["family", "design", "K"])  # fmt: skip
    return found.join(published.CHEN_XIE_TABLE_2)


def other_sizes() -> pd.DataFrame:
    return pd.concat({
        "Gaussian": debiased.rejections(debiased.CORRELATED, [1, 10], range(500)),
        "Gaussian, the paper's pilot": debiased.rejections(debiased.CORRELATED, [10], range(100), pilot="lasso"),
        "logistic": debiased.rejections(debiased.LOGISTIC, [5], range(500)),
        "Poisson": debiased.rejections(debiased.POISSON, [5], range(500)),
    }, names=["model"]).droplevel("effect")  # fmt: skip


def iboss_errors() -> pd.DataFrame:
    sizes = {5_000: [1000], 10_000: [1000], 100_000: [1000], 1_000_000: [200, 1000, 5000]}
    return pd.concat({case: iboss.errors(8, case, sizes) for case in CASES}, names=["case"])


def jackknife_table_2() -> pd.DataFrame:
    found = {cell: correlation(1000, 20_000_000, *cell, fresh=False) for cell in published.JACKKNIFE.index}
    return pd.DataFrame(found).T.rename_axis(["n", "K"]).join(published.JACKKNIFE)


def paper_power() -> pd.DataFrame:
    return debiased.rejections(debiased.PAPER, [1, 10, 25], range(500, 550), (0.05, 0.06), reuse=25)


def thresholding() -> pd.DataFrame:
    return debiased.estimation_error(4, 5000, 5000, [1, 5, 10, 25])


def chen_xie_table_1() -> pd.DataFrame:
    return penalized.lasso_votes(15, [1, 2, 4, 6]).join(published.CHEN_XIE_TABLE_1)


def blockwise_errors() -> pd.DataFrame:
    found = {case: iboss.blockwise_errors(30, case, 100_000, [2, 5, 10]) for case in [*CASES[:3], "ordered-mixture"]}
    found["the same, shuffled"] = iboss.blockwise_errors(30, "ordered-mixture", 100_000, [2, 5, 10], shuffled=True)
    return pd.DataFrame(found).T.rename_axis("case")


def jackknife_flights() -> pd.DataFrame:
    return jackknife.flights(500, 300, 200).rename_axis("statistic")


def jackknife_small_table() -> pd.DataFrame:
    found = correlation(2000, 10_000, 50, 1000, fresh=True)
    return pd.DataFrame({"10,000": found}).T.rename_axis("N")


def iboss_coverage() -> pd.DataFrame:
    covered, warned = coverage(runs=1000, n=20_000, p=10, k=400)
    shares = {
        "Coverage of the adjusted intercept": covered.iloc[0],
        "Lowest coverage of a slope": covered.iloc[1:].min(),
        "Highest coverage of a slope": covered.iloc[1:].max(),
        "Runs with a lack-of-fit warning": warned,
    }
    return (100 * pd.Series(shares)).rename_axis("what").to_frame("percent")


def real_residuals() -> pd.DataFrame:
    return real.regressions(100, correct_model=False)


def real_correct_models() -> pd.DataFrame:
    return real.regressions(100, correct_model=True)


def real_jackknife() -> pd.DataFrame:
    return real.jackknifes(100)


def real_subsamples() -> pd.DataFrame:
    return real.subsamples(200)


# The longest first, so that the processes end together.
STUDIES = [
    paper_size, real_residuals, chen_xie_table_2, other_sizes, real_correct_models, iboss_errors, real_jackknife,
    real_subsamples, panels.panel_placebos, panels.panel_false_alarms, panels.few_treated, panels.advice,
    experiments.experiment_rates, experiments.quantile_intervals, jackknife_table_2, paper_power, thresholding,
    panels.grouped_alarms, units.clustered_sizes, units.clustered_selection, units.updates,
    models.model_coverage, models.instrument_strength,
    chen_xie_table_1, blockwise_errors, jackknife_flights, jackknife_small_table, iboss_coverage,
]  # fmt: skip
