"""A checked set of selection arguments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa

from ...design.columns.kinds import Kind, find_field, is_binary, kind_of
from ...engine.blocks.blocking import check_block_arguments
from ...errors import SubdataError, check_choice, check_integer, check_number
from .selected_rows import RowSeeds

RANDOM_METHODS = ("uniform", "leverage", "shrinkage-leverage")
METHODS = ("iboss", "iboss-dc", *RANDOM_METHODS)


@dataclass(frozen=True)
class SelectionRequest:
    k: int
    method: str
    seeds: RowSeeds
    blocks: int | str | None
    by: str | None
    alpha: float

    @classmethod
    def of(
        cls,
        schema: pa.Schema,
        *,
        k: int,
        key: str | Sequence[str] | None,
        seed: int,
        method: str = "iboss",
        blocks: int | str | None = None,
        by: str | None = None,
        alpha: float = 1.0,
    ) -> SelectionRequest:
        check_choice("method", method, METHODS)
        check_block_arguments(blocks, by)
        if method != "iboss-dc" and (blocks is not None or by is not None):
            raise SubdataError(f"method={method!r} has no blocks. Leave out blocks= and by=, or use 'iboss-dc'.")
        seeds = RowSeeds(_key_columns(schema, key), check_integer("seed", seed, 0))
        return cls(check_integer("k", k, 1), method, seeds, blocks, by, check_number("alpha", alpha, 0, 1, "[]"))

    @property
    def is_random(self) -> bool:
        return self.method in RANDOM_METHODS

    @property
    def scans(self) -> int:
        """The number of scans that the method takes once any levels are known."""
        return 1 if self.method in ("iboss", "uniform") else 2

    @property
    def reserved(self) -> list[str]:
        """Columns that a formula's dot leaves out."""
        return [*self.seeds.key, *([self.by] if self.by else [])]


def _key_columns(schema: pa.Schema, key: str | Sequence[str] | None) -> tuple[str, ...]:
    if key is None:
        return ()
    fields = [find_field(schema, name) for name in (key if isinstance(key, list | tuple) else [key])]
    for column in fields:
        if not is_binary(column.type) and kind_of(schema, column.name) is Kind.VECTOR:
            raise SubdataError(f"Key column {column.name!r} is a vector. Use a column of single values.")
    return tuple(column.name for column in fields)
