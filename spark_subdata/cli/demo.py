"""The demo: the exact fit of the flights, and three kinds of subdata beside it."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from ..errors import SubdataWarning
from ..methods.glm.fit import glm
from ..methods.subdata.iboss import iboss
from ..methods.subdata.optimal.fit import subsample
from ..redaction import without_secrets
from ..results.display import html, plots
from ..results.display.text import Shown, as_text
from ..results.fits.regression import Fit
from ..sources.files.paths import resolve
from ..sources.files.writing import write_folder
from ..sources.routes import Data
from .config import Settings
from .flights import CREDIT, load_flights
from .inputs import open_input
from .outputs import output_location, result_files, write_output
from .sessions import has_spark

_FORMULA = "arr_delay ~ dep_delay + distance + air_time + hour"
_K = 2_000
_EXACT = "all rows"
_REPORT = "comparison.html"


def demo(settings: Settings) -> None:
    print(CREDIT)
    flights = load_flights()
    if settings.get("data_only"):
        write_output(flights, output_location(settings))
        return
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", SubdataWarning)  # The story has those that matter.
        write_output(flights, resolve(f"{folder}/flights"))
        job = {"input": f"{folder}/flights", "engine": "spark" if has_spark() else "local"} | settings
        fits = _fits(open_input(job))
        distances = _distances(fits, flights)
        files = result_files(fits["IBOSS"], settings) if "output" in settings else {}
    shown = _story(fits, distances)
    picture = plots.png(plots.draw([plots.gaps_from(_EXACT, _slopes(fits)), plots.distances(distances, "minutes")]))
    files |= {_REPORT: html.page(shown.title, html.fragment(shown, picture)).encode(), "comparison.png": picture}
    output = settings.get("output") or str(Path(tempfile.mkdtemp(prefix="spark-subdata-")) / "demo")
    write_folder(output_location(settings | {"output": output}), files)
    print(f"\n{as_text(shown)}\n\nReport: {without_secrets(output)}/{_REPORT}")


def _fits(data: Data) -> dict[str, Fit]:
    return {
        _EXACT: glm(data, _FORMULA, cov="hc1"),
        "uniform": iboss(data, _FORMULA, k=_K, key="id", method="uniform", cov="hc1", adjust_intercept=False),
        "IBOSS": iboss(data, _FORMULA, k=_K, key="id"),
        "optimal": subsample(data, _FORMULA, k=_K, key="id"),
    }


def _slopes(fits: dict[str, Fit]) -> dict[str, pd.DataFrame]:
    return {name: fit.table.iloc[1:] for name, fit in fits.items()}


def _distances(fits: dict[str, Fit], flights: pd.DataFrame) -> pd.Series:
    """The root mean square gap between each fit's predictions and the exact fit's."""
    predicted = pd.DataFrame({name: fit.predict(flights)["prediction"] for name, fit in fits.items()})
    return np.sqrt(predicted.sub(predicted.pop(_EXACT), axis=0).pow(2).mean())


def _story(fits: dict[str, Fit], distances: pd.Series) -> Shown:
    table = pd.DataFrame({
        name: [f"{row.estimate:.4f} ({row.std_error:.4f})" for row in fit.table.itertuples()]
        for name, fit in fits.items()
    }, index=fits[_EXACT].table.index)  # fmt: skip
    table.loc["minutes from all rows"] = ["0", *(f"{distance:.2f}" for distance in distances)]
    facts = {"Formula": _FORMULA, "Rows": f"{fits[_EXACT].n_rows:,}", "Subdata": f"{_K:,} rows each"}
    facts["Optimal"] = f"as precise as {fits['optimal']._facts()['As precise as']}"
    notes = ["Standard errors are in brackets. The last line is the root mean square gap between the predictions."]
    doubts = [doubt for doubt in fits["IBOSS"].warnings if doubt not in fits[_EXACT].warnings]
    notes += [f"IBOSS warns. {doubt}" for doubt in doubts]
    exact = fits[_EXACT].coef
    held = {name: exact.between(*fits[name].conf_int().to_numpy().T).sum() for name in distances.index}
    counts = ", ".join(f"{name} {count}" for name, count in held.items())
    notes.append(f"Of the {len(exact)} exact estimates, the 95% intervals hold: {counts}.")
    return Shown("How late will a flight arrive?", facts, table, notes, [])
