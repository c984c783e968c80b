"""What every result has: a table, the facts of the run, and its warnings."""

from __future__ import annotations

import abc
import contextlib
import importlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar, Self

import pandas as pd

from ..doubts import Doubt
from ..errors import SubdataError
from ..sources.files.location import Location
from ..sources.files.options import StorageOptions
from ..sources.files.overlap import first_replaced, is_in_a_log
from ..sources.files.paths import PathLike, resolve
from ..sources.files.text_files import write_text
from ..sources.routes import Data
from .display import html, plots
from .display.text import Shown, Summary, as_text, formatted, strongest
from .history import History
from .storage import from_json, to_json

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUMMARY_ROWS = 60


@dataclass(kw_only=True, repr=False, eq=False)
class Result(abc.ABC):
    """What every method returns. It prints as its summary, and shows as HTML in a notebook.

    Attributes:
        n_rows: The rows that were used.
        n_dropped: The rows that were left out.
        passes: The reads of the table.
        route: How the table was read: ``"direct"``, ``"dataframe"`` or ``"memory"``.
        warnings: The text of each warning that the call gave.
        notes: Choices that the method made on the way.
        event: The value of a label that counted as 1, if the response was one.
    """

    title: str
    n_rows: int
    n_dropped: int
    passes: int
    warnings: list[Doubt]
    # "direct", "dataframe" or "memory". A file of format version 1 does not say.
    route: str | None = None
    # Which value of a label counted as 1.
    event: str | None = None
    # What the summary says of how the result was reached.
    notes: list[str] = field(default_factory=list)
    _explanation: str = ""  # A file of format version 3 or earlier has none.
    _read_files: Callable[[], Iterable[str]] = tuple  # Which a saved result lacks.
    _history: History = "it was saved without its sums, by an earlier release"
    # The folder in ``methods`` whose module ``update`` adds rows to such a result.
    _UPDATED_BY: ClassVar[str | None] = None

    @property
    @abc.abstractmethod
    def table(self) -> pd.DataFrame:
        """One row per estimate."""

    @abc.abstractmethod
    def _panels(self) -> list[plots.Panel]: ...

    def _facts(self) -> dict[str, str]:
        dropped = f" ({self.n_dropped:,} dropped)" if self.n_dropped else ""
        facts = {"Rows": f"{self.n_rows:,}{dropped}", "Passes": str(self.passes)}
        facts |= {"Event": self.event} if self.event else {}
        return facts | ({"Route": self.route} if self.route else {})

    def _notes(self) -> list[str]:
        return []

    def _exponentiated(self) -> pd.DataFrame:
        raise SubdataError("Only a regression with a logit, log or cloglog link has ratios. Leave out exponentiate=.")

    def _shown(self, max_rows: int | None, exponentiate: bool = False) -> Shown:
        """What a summary shows, with the table cut to its most significant rows."""
        table = self._exponentiated() if exponentiate else self.table
        notes = self._notes() + self.notes
        if max_rows is not None and len(table) > max_rows:
            notes = [f"Showing the {max_rows} most significant of {len(table):,} rows; .table has all.", *notes]
            table = strongest(table, max_rows)
        return Shown(self.title, self._facts(), formatted(table), notes, self.warnings)

    def summary(self, *, max_rows: int | None = _SUMMARY_ROWS, exponentiate: bool = False) -> str:
        """Describe the result in plain text.

        Args:
            max_rows: A longer table is cut to its most significant rows. None shows all.
            exponentiate: Whether to show odds or rate ratios.

        Returns:
            The facts, the table, the notes and the warnings.
        """
        return as_text(self._shown(max_rows, exponentiate))

    def explain(self) -> str:
        """Say how the result was reached.

        Returns:
            The route, the plan, each pass with its time, why no faster plan ran, and what became of each check.
        """
        return Summary(self._explanation or f"An earlier release saved this. It took {self.passes} passes.")

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return html.fragment(self._shown(_SUMMARY_ROWS))

    def plot(self) -> Figure:
        """Draw what suits the method, such as the estimates with their intervals.

        Returns:
            A matplotlib Figure.
        """
        return plots.draw(self._panels())

    def report(self, path: PathLike, *, storage_options: StorageOptions | None = None) -> None:
        """Write one self-contained HTML page with the facts, the plot, the whole table and the warnings.

        Args:
            path: The file, on any path that pyarrow or Spark can reach. One that is there is replaced.
            storage_options: The keys, region or endpoint of an object store.
        """
        write_text(self._target(path, storage_options), report_page(self))

    def save(self, path: PathLike, *, storage_options: StorageOptions | None = None) -> None:
        """Write the result as JSON, which ``sd.load`` opens in this release and all later ones.

        Args:
            path: The file, on any path that pyarrow or Spark can reach. One that is there is replaced.
            storage_options: The keys, region or endpoint of an object store.
        """
        write_text(self._target(path, storage_options), to_json(self))

    def update(self, data: Data, *, batch: str | int | None = None) -> Self:
        """Add new rows without reading the earlier ones. It works on a loaded result as well.

        Args:
            data: The new rows, from any source.
            batch: A name for them, such as their date. With it, two batches may have equal rows.

        Returns:
            A new result of all the rows so far.

        Raises:
            RepeatedRowsError: The result has these rows already.
        """
        if self._UPDATED_BY is None:
            raise SubdataError(
                "Only sd.glm, a Gaussian sd.penalized and sd.jackknife(subsamples='all') can be updated. "
                "Compute this result again on all rows, or keep IBOSS subdata with sd.update_subdata."
            )
        if isinstance(self._history, str):
            raise SubdataError(f"This result cannot be updated, because {self._history}. Fit all rows again.")
        # The methods are above this layer, so they are loaded only here.
        method = importlib.import_module(f"..methods.{self._UPDATED_BY}.update", __package__)
        return method.update(self, data, None if batch is None else str(batch))

    def _target(self, path: PathLike, storage_options: StorageOptions | None) -> Location:
        target = resolve(path, storage_options)
        with contextlib.suppress(OSError):  # Writing will say why the path cannot be reached.
            if is_in_a_log(target):
                raise SubdataError(f"{target!r} is part of a Delta or Iceberg table. Choose another path.")
            if first_replaced(target, self._read_files()):
                raise SubdataError(f"{target!r} holds the table that was fitted. Choose another path.")
        return target

    def __reduce__(self) -> tuple[Callable[[str], Result], tuple[str]]:
        # A fit may refer to its data, which no pickle should drag along.
        return from_json, (to_json(self),)


def report_page(result: Result) -> str:
    return html.page(result.title, html.fragment(result._shown(None), plots.png(result.plot())))
