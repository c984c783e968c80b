"""One result of every kind."""

import numpy as np

import spark_subdata as sd
from tests.tables import sparse_frame

HOSTILE = '<script>alert("$x^$")</script>'


def example_frame(name="x2"):
    return sparse_frame(240, 6).rename(columns={"x2": name}).assign(g=np.tile(["a", name, "c"], 80), o=0.1, note="kept")


def example_results(name="x2"):
    frame, formula = example_frame(name), f"y ~ x1 + `{name}` + x3 + log(x4 + 9) + g"
    units = frame.assign(unit=frame.index // 5)
    debiased = sd.debiased(frame, formula, blocks=2, bootstrap=50)
    return {
        "iboss": sd.iboss(frame, formula, k=40),
        "glm": sd.glm(frame, "I(y > 0)" + formula[1:], family="binomial", offset="o"),
        "penalized": sd.penalized(frame, formula, penalty="mcp", blocks=2, lam="bic", unpenalized=[name]),
        "debiased": debiased,
        "thresholded": debiased.threshold(),
        "refit": debiased.threshold(refit=True),
        "score_test": sd.score_test(frame, formula, term=name),
        "jackknife": sd.jackknife(
            frame, [sd.stats.mean(name), sd.stats.custom("y", lambda m: m**2)], size=50, subsamples=20
        ),
        "grouped": sd.jackknife(frame, sd.stats.std(name), by="g", subsamples=5),
        "pooled": sd.jackknife(frame, [sd.stats.mean("I(y > 2)"), sd.stats.std(name)], by="g"),
        "subsample": sd.subsample(frame, formula, k=80),
        "curves": sd.glm(
            frame.assign(y=np.where(frame["y"] > 0, "yes", "no")),
            f"y ~ ns(`{name}`, 3) + I(g == 'a')",
            family="binomial",
        ),
        "clustered": sd.glm(units, formula, cluster="unit"),
        "absorbed": sd.glm(units, f"y ~ x1 + `{name}` | g", cluster="unit"),
        "cr2": sd.glm(units, f"y ~ `{name}` + x1 + I(2 * x1) + g * I(x3 + 1e9)", cluster="unit", cov="cr2"),
        "unconnected": sd.glm(frame, f"y ~ `{name}` | g + g:note", cov="hc1"),
        "shared_clusters": sd.jackknife(units, sd.stats.mean(name), by=["g", "note"], cluster="unit"),
        "clustered_ratio": sd.jackknife(units, sd.stats.ratio(name, "x3 + 9"), cluster="unit"),
        "quantiles": sd.jackknife(units, [sd.stats.median(name), sd.stats.mean("y")], by="g", cluster="unit"),
        "experiment": sd.experiment(
            units.assign(arm=np.where(units["unit"] % 2, name, "A")),
            arm="arm",
            control="A",
            unit="unit",
            metrics={name: sd.stats.per_unit("y"), "median": sd.stats.median("x3")},
            adjust="x1",
            by="g",
        ),
        "updated": sd.glm(frame[:120], "I(y > 0)" + formula[1:], family="binomial", cov="hc1").update(frame[120:]),
        "updated_lasso": sd.penalized(frame[:120], formula).update(frame[120:], batch="second"),
        "every_row": sd.jackknife(frame, [sd.stats.std(name), sd.stats.slope("y", "x1")], by="g", subsamples="all"),
        "clustered_lasso": sd.penalized(units, formula, cluster="unit"),
        "clustered_debiased": sd.debiased(units, formula, cluster="unit", bootstrap=50),
        "clustered_score": sd.score_test(units, formula, term=name, cluster="unit"),
        "instruments": sd.glm(frame.assign(z=frame["x1"] + frame["x5"] / 3), f"y ~ `{name}` | x1 ~ z + x6", cov="hc1"),
        "absorbed_instruments": sd.glm(units, f"y ~ x3 | g | `{name}` ~ x4", cluster="unit"),
        "dispersion": sd.glm(frame.assign(y=np.round(frame["y"] ** 2)), formula, family="negative_binomial"),
        "multinomial": sd.multinomial(frame, f"g ~ x1 + `{name}`", reference="c"),
        "quantile": sd.quantreg(frame, formula, q=0.6),
        "several_quantiles": sd.quantreg(units, formula, q=[0.4, 0.6], cluster="unit"),
        "constants": sd.glm(frame, f"y ~ scale(`{name}`) + center(x1) + cut(x3, 3)"),
    }


FIRST_KINDS = ["iboss", "glm", "penalized", "debiased", "thresholded", "refit", "score_test", "jackknife", "grouped"]
THIRD_KINDS = [*FIRST_KINDS, "pooled", "clustered", "absorbed", "clustered_ratio", "subsample", "curves"]
FIFTH_KINDS = [*THIRD_KINDS, "cr2", "unconnected", "shared_clusters", "quantiles", "experiment", "constants"]
FIFTH_KINDS += ["updated", "updated_lasso", "every_row", "clustered_lasso", "clustered_debiased", "clustered_score"]
KINDS = [*FIFTH_KINDS, "instruments", "absorbed_instruments", "dispersion", "multinomial", "quantile"]
KINDS += ["several_quantiles"]
KINDS_BY_VERSION = {
    1: FIRST_KINDS,
    2: [*FIRST_KINDS, "pooled"],
    3: THIRD_KINDS,
    4: THIRD_KINDS,
    5: FIFTH_KINDS,
    6: KINDS,
}
