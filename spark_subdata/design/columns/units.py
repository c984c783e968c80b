"""What each input measured when a model was fitted, and other tables' columns in those same units."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import pyarrow as pa

from ...errors import SubdataError
from .categories import decoded
from .kinds import is_binary, is_text, own_name, value_type
from .marks import collation_of
from .zones import MICROS_PER_DAY, instants_of, named_zone, readings_of

# The kinds of value. Saved fits hold these words.
NUMBERS, TEXT, DURATIONS = "numbers", "strings", "durations"
DATES, INSTANTS, CLOCK_READINGS = "dates", "timestamps", "timestamps without a zone"
# Any of these can be converted to any other.
_TIMES = (DATES, INSTANTS, CLOCK_READINGS)
_MICROS = pa.timestamp("us")


class InputUnit(NamedTuple):
    """How a column's values became numbers or levels. Dates count days, and other times seconds."""

    kind: str
    zone: str | None = None  # That in which instants were shown.
    collation: str | None = None

    @classmethod
    def of(cls, schema: pa.Schema, name: str, session_zone: str | None = None) -> InputUnit:
        held = value_type(schema.field(name).type)
        zone = getattr(held, "tz", None)
        return cls(_kind(held), zone and (session_zone or zone), collation_of(schema, name))


def _kind(held: pa.DataType) -> str:
    if isinstance(held, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
        of_entries = _kind(held.value_type)
        return of_entries if of_entries == NUMBERS else f"vectors of {of_entries}"
    if pa.types.is_timestamp(held):
        return INSTANTS if held.tz else CLOCK_READINGS
    if pa.types.is_date(held):
        return DATES
    if pa.types.is_duration(held):
        return DURATIONS
    return TEXT if is_text(held) or is_binary(held) else NUMBERS


def conversions(fitted: Mapping[str, InputUnit], schema: pa.Schema, names: Mapping[str, str]) -> dict[str, InputUnit]:
    """The inputs that this table holds as another kind of time, each with the fit's. Any other change is refused.

    ``names`` gives the table's name for each input. One that ``fitted`` lacks, as in an older saved fit, passes.
    """
    found = {}
    for name, in_table in names.items():
        held = InputUnit.of(schema, in_table).kind
        if name not in fitted or fitted[name].kind == held or pa.types.is_null(schema.field(in_table).type):
            continue
        if held not in _TIMES or fitted[name].kind not in _TIMES:
            raise SubdataError(
                f"Column {name!r} held {fitted[name].kind} and here holds {held}, which is another type than at the "
                "fit. Cast it back."
            )
        found[name] = fitted[name]
    return found


def converted(batch: pa.RecordBatch, wanted: Mapping[str, InputUnit], session_zone: str | None) -> pa.RecordBatch:
    """Cast these columns as Spark casts times. Without a session, the zone is that of the side which has one."""
    arrays = [
        _as_time(decoded(array), wanted[name], session_zone) if name in wanted else array
        for name, array in zip(batch.schema.names, batch.columns)
    ]
    return pa.record_batch(arrays, batch.schema.names) if wanted else batch


def _as_time(array: pa.Array, wanted: InputUnit, session_zone: str | None) -> pa.Array:
    own_zone = getattr(array.type, "tz", None)
    is_null = array.is_null().to_numpy(zero_copy_only=False)
    micros = array.cast(pa.timestamp("us", own_zone), safe=False).cast(pa.int64()).fill_null(0).to_numpy()
    if own_zone:
        micros = readings_of(micros, named_zone(session_zone or own_zone))
    if wanted.kind == DATES:
        return pa.array((micros // MICROS_PER_DAY).astype("int32"), mask=is_null).cast(pa.date32())
    if wanted.kind == INSTANTS:
        instants = instants_of(micros, named_zone(session_zone or wanted.zone or "UTC"))
        return pa.array(instants, mask=is_null).cast(pa.timestamp("us", "UTC"))
    return pa.array(micros, mask=is_null).cast(_MICROS)


def saved_units(schema: pa.Schema, names: Iterable[str], session_zone: str | None) -> list[tuple]:
    """Each column's name and unit, as a fit keeps them."""
    return [(name, *InputUnit.of(schema, name, session_zone)) for name in names]


def by_column(saved: Iterable[tuple]) -> dict[str, InputUnit]:
    return {name: InputUnit(*unit) for name, *unit in saved}


def require_same_units(saved: Iterable[tuple], schema: pa.Schema) -> None:
    """Refuse new rows that cannot be added to a fit's, because some column is missing or is held otherwise."""
    for name, fitted in by_column(saved).items():
        if (spelt := own_name(schema, name)) != name:
            raise SubdataError(f"Column {name!r} is spelt {spelt!r} in the new rows. Rename it.")
        held = InputUnit.of(schema, name)
        if fitted.collation or held.collation:
            raise SubdataError(
                f"Column {name!r} has a collation, under which batches may spell one level differently. "
                "Bring it to one spelling without a collation, and fit all rows again."
            )
        if held.kind != fitted.kind and not pa.types.is_null(schema.field(name).type):
            raise SubdataError(f"Column {name!r} held {fitted.kind}, and in the new rows holds {held.kind}. Cast it.")
