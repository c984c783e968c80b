"""python -m tests.methods.peer_cases: AER, nnet, MASS and quantreg write the figures for the tests."""

import json
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tests.simulations.real_designs import public_table
from tests.tables import DATA

FIGURES = DATA / "peers.json"


class Case(NamedTuple):
    """Every term is a numeric column, so that both sides have the same coefficients in the same order."""

    method: str
    table: str
    response: str
    terms: list
    cluster: str | None = None
    weights: str | None = None
    endogenous: list = []  # noqa: RUF012
    instruments: list = []  # noqa: RUF012
    effects: list = []  # noqa: RUF012
    offset: str | None = None

    @property
    def formula(self):
        parts = [f"{self.response} ~ {' + '.join(self.terms)}", " + ".join(self.effects)]
        if self.endogenous:
            parts.append(f"{' + '.join(self.endogenous)} ~ {' + '.join(self.instruments)}")
        return " | ".join(filter(None, parts))


CASES = {
    "schooling": Case("iv", "card", "lwage", ["exper", "black", "south"], "age", None, ["educ"], ["nearc4", "nearc2"]),
    "schooling, two terms": Case(
        "iv", "card", "lwage", ["black"], "age", "weight", ["educ", "exper"], ["nearc4", "age", "smsa66"]
    ),
    "fares": Case("iv", "airfare", "lpassen", ["ldist"], "id", None, ["lfare"], ["concen"], ["year"]),
    "fares, weighted": Case("iv", "airfare", "lpassen", ["y99"], "year", "dist", ["lfare"], ["concen", "ldist"]),
    "crime": Case(
        "iv", "crime4", "lcrmrte", ["lprbconv"], "county", None, ["lprbarr", "lpolpc"], ["ltaxpc", "lmix"], ["year"]
    ),
    "jobs": Case("multinomial", "bank", "job", ["education", "is_minority"]),
    "reasoning": Case("multinomial", "schools", "vr", ["standLRT", "normexam"], "school"),
    "travel": Case("multinomial", "fishing", "mode", ["income", "pboat"], weights="cboat"),
    "absences": Case("negative_binomial", "quine", "Days", ["is_male", "is_slow"]),
    "visits": Case("negative_binomial", "visits", "docvis", ["age", "female", "hhninc"], "id", "educ"),
    "deaths": Case("negative_binomial", "deaths", "fatal", ["beertax", "unemp"], "state", offset="log_pop"),
    "absences, quasi": Case("quasipoisson", "quine", "Days", ["is_male", "is_slow"]),
    "visits, quasi": Case("quasipoisson", "visits", "docvis", ["age", "female"], "id", "educ", effects=["year"]),
    "deaths, quasi": Case("quasipoisson", "deaths", "fatal", ["beertax"], None, effects=["state"], offset="log_pop"),
    "food": Case("quantile", "engel", "foodexp", ["income"]),
    "earnings": Case("quantile", "earnings", "log_wage", ["education", "experience", "is_urban"]),
    "fare quantiles": Case("quantile", "airfare", "lpassen", ["lfare", "ldist", "concen"], weights="dist"),
}
QUANTILES = [0.1, 0.5, 0.9]

_SOURCES = {
    "card": ("wooldridge", "card"),
    "airfare": ("wooldridge", "airfare"),
    "crime4": ("wooldridge", "crime4"),
    "bank": ("AER", "BankWages"),
    "schools": ("mlmRev", "Exam"),
    "fishing": ("Ecdat", "Fishing"),
    "quine": ("MASS", "quine"),
    "visits": ("COUNT", "rwm5yr"),
    "deaths": ("AER", "Fatalities"),
    "engel": ("quantreg", "engel"),
    "earnings": ("AER", "CPS1988"),
}
_DERIVED = {
    "bank": lambda rows: {"is_minority": 1 * (rows["minority"] == "yes")},
    "quine": lambda rows: {"is_male": 1 * (rows["Sex"] == "M"), "is_slow": 1 * (rows["Lrn"] == "SL")},
    "deaths": lambda rows: {"log_pop": np.log(rows["pop"])},
    "earnings": lambda rows: {"log_wage": np.log(rows["wage"]), "is_urban": 1 * (rows["smsa"] == "yes")},
}


def table(name):
    rows = public_table(*_SOURCES[name])
    return rows.assign(**_DERIVED.get(name, lambda rows: {})(rows))


def figures(name):
    return json.loads(FIGURES.read_text())["cases"][name]


def named(method):
    return [name for name, case in CASES.items() if case.method in method.split()]


def options(name, kind):
    """Our arguments for one of R's kinds of standard error."""
    case = CASES[name]
    given = {"weights": case.weights, "offset": case.offset, "cluster": case.cluster if kind == "cluster" else None}
    return {key: value for key, value in given.items() if value} | ({} if kind == "cluster" else {"cov": kind})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name in _SOURCES:
            table(name).to_csv(Path(folder, f"{name}.csv"), index=False, float_format="%.17g")
        Path(folder, "cases.json").write_text(json.dumps({name: case._asdict() for name, case in CASES.items()}))
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder, FIGURES], check=True)
