"""A fit remembers what each input held, and keys may be of any single type."""

import datetime
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import spark_subdata as sd
from tests.tables import DATA, as_pandas, linear_frame, on_threads, write_parts

RNG = np.random.default_rng(0)
CODES = RNG.integers(0, 12, 240)
BASE = linear_frame(240, 1).assign(row=range(240), code=CODES)
MIDNIGHTS = pd.Series(pd.Timestamp("2024-03-05") + pd.to_timedelta(CODES, "D"))
# The same days, in the zone of the tests' session, whose clocks change among them.
DAYS = {
    "dates": pa.array(MIDNIGHTS.dt.date),
    "clock readings": pa.array(MIDNIGHTS).cast(pa.timestamp("us")),
    "instants": pa.array(MIDNIGHTS.dt.tz_localize("America/New_York")).cast(pa.timestamp("ms", "America/New_York")),
}


def with_day(days):
    return pa.table(BASE).append_column("day", [days])


def predictions(fit, data):
    return as_pandas(fit.predict(data)[["row", "prediction"]]).sort_values("row")["prediction"].to_numpy()


@pytest.mark.parametrize("fitted", DAYS)
def test_another_kind_of_time_predicts_the_fitted_values(route, fitted, tmp_path):
    others = [route(with_day(days), 1) for name, days in DAYS.items() if name != fitted]
    for formula in ("y ~ ns(day, 3)", "y ~ C(day)", "y ~ x1 | day"):
        sd.glm(with_day(DAYS[fitted]), formula).save(tmp_path / "fit.json")
        fit = sd.load(tmp_path / "fit.json")
        for data in others:
            np.testing.assert_allclose(predictions(fit, data), predictions(fit, with_day(DAYS[fitted])), atol=1e-7)


def test_margins_over_another_kind_of_time():
    fit = sd.glm(with_day(DAYS["dates"]), "y ~ x1 * poly(day, 2)")
    pd.testing.assert_frame_equal(fit.margins(with_day(DAYS["instants"])), fit.margins())


@pytest.mark.parametrize(
    ("fitted", "given"),
    [
        (DAYS["dates"], pa.array(CODES)),
        (pa.array(CODES), DAYS["instants"]),
        (pa.array(CODES, pa.duration("s")), DAYS["clock readings"]),
        (pa.array(CODES, pa.duration("s")), pa.array(CODES)),
        (pa.array([[each] for each in MIDNIGHTS]), pa.array([[each] for each in MIDNIGHTS.dt.date])),
    ],
    ids=lambda array: str(array.type),
)
def test_a_type_that_cannot_be_converted_is_refused_by_name(fitted, given):
    fit = sd.glm(with_day(fitted), "y ~ day")
    for call in (fit.predict, fit.margins):
        with pytest.raises(sd.SubdataError, match="'day' held .* another type than at the fit"):
            call(with_day(given))


def test_a_time_is_one_level_in_every_unit():
    micros = 1_700_000_000_000_001 + 123_457 * CODES
    fit = sd.glm(with_day(pa.array(micros * 1000, pa.timestamp("ns"))), "y ~ C(day)")
    assert np.isfinite(predictions(fit, with_day(pa.array(micros, pa.timestamp("us"))))).all()


def test_levels_that_one_double_would_merge_are_refused():
    with pytest.raises(sd.SubdataError, match="too close to be levels"):
        sd.glm(with_day(pa.array([Decimal(10**20 + int(code)) for code in CODES])), "y ~ C(day)")


def test_an_older_saved_fit_still_predicts():
    fit = sd.load(DATA / "format-3" / "absorbed.json")
    rows = pd.read_csv(DATA / "format-3" / "rows.csv")
    assert fit.predict(rows)["prediction"].notna().all()
    with pytest.raises(sd.SubdataError, match="'g' held strings"):
        fit.predict(rows.assign(g=1))


KEYS = {
    "months": pd.Series(pd.period_range("2021-01", periods=12, freq="M")[CODES]),
    "weeks": pd.Series(pd.period_range("2021-01-01", periods=12, freq="W")[CODES]),
    "quarters": pd.Series(pd.period_range("2021Q1", periods=12, freq="Q-NOV")[CODES]),
    "UUIDs": pd.Series([uuid.UUID(int=int(code)) for code in CODES]),
}


@pytest.mark.oldest
@pytest.mark.parametrize("name", KEYS)
def test_periods_and_uuids_are_keys(name, tmp_path):
    frame = BASE.assign(k=KEYS[name].where(BASE["row"] > 0))
    coded = BASE.assign(k=BASE["code"].where(BASE["row"] > 0))
    for formula, options in (("y ~ x1 | k", {}), ("y ~ x1", {"cluster": "k"}), ("y ~ x1 + C(k)", {})):
        fit, expected = sd.glm(frame, formula, **options), sd.glm(coded, formula, **options)
        np.testing.assert_allclose(fit.table, expected.table, atol=1e-12)
        np.testing.assert_allclose(predictions(fit, frame), predictions(expected, coded))
    assert list(sd.glm_by(frame, "y ~ 1", by="k")["k"]) == sorted(set(KEYS[name]))
    assert set(sd.glm(frame, "y ~ x1 | k").effects()["k"]) == set(KEYS[name])


@pytest.mark.skipif(not hasattr(pa, "uuid"), reason="pyarrow has had UUIDs since 18")
def test_uuids_in_files_are_keys_and_come_back_as_they_were(tmp_path):
    ids = pa.array([uuid.UUID(int=row).bytes for row in BASE["row"]], pa.uuid())
    data = on_threads(write_parts(pa.table(BASE).append_column("id", [ids]), tmp_path / "t"))
    chosen = sd.select(data, "x1", k=6, key="id")
    assert list(chosen) == [*BASE, "id"] and [each.int for each in chosen["id"]] == list(chosen["row"])
    assert [sd.update_subdata(data, "x1", path=tmp_path / "kept", key="id", k=6) for _ in range(2)] == [6, 0]


@pytest.mark.oldest
def test_chunks_with_dictionaries_of_their_own():
    def chunk(part):
        entries = pa.array([*(f"{part}-{i}" for i in range(99)), None])
        return pa.DictionaryArray.from_arrays(pa.array(np.arange(400) % 100, pa.int8()), entries)

    shops = pa.chunked_array(map(chunk, range(3)))
    table = pa.table(linear_frame(1200, 1)).append_column("shop", shops)
    plain = table.set_column(2, "shop", shops.cast(pa.string()))
    fit = sd.glm(table, "y ~ x1 + shop")
    pd.testing.assert_frame_equal(fit.table, sd.glm(plain, "y ~ x1 + shop").table)
    assert list(sd.select(table, "x1", k=9)["shop"].dropna()) == list(sd.select(plain, "x1", k=9)["shop"].dropna())
    assert fit.predict(table)["prediction"].isna().sum() == 12


@pytest.mark.parametrize("zone", ["PST", "GMT+8", "+01:02:03"])
def test_levels_of_times_in_any_zone_of_the_session(spark, settings, zone):
    settings("spark.sql.session.timeZone", zone)
    hours = "timestamp_seconds(1636270200 + 3600 * (id % 3))"  # The last two read alike in Los Angeles.
    rows = spark.range(0, 60, 1, 1).selectExpr("id row", "id % 3 + sin(id) / 99 y", f"named_struct('t', {hours}) box")
    fit = sd.glm(rows, "y ~ C(box.t)")
    shown = [datetime.datetime.fromisoformat(term[:-1].partition("[T.")[2]) for term in fit.coef.index[1:]]
    assert [each.timestamp() for each in shown] == [1636273800, 1636277400]
    np.testing.assert_allclose(predictions(fit, rows), np.arange(60) % 3, atol=0.01)
