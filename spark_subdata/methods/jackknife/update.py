"""``update`` for ``sd.jackknife(subsamples="all")``."""

from ... import stats
from ...design.columns.units import require_same_units
from ...engine.progress import reported
from ...errors import SubdataError
from ...kernels.resampling.jackknife import Statistic
from ...results.fits.jackknife import JackknifeResult
from ...results.history import MomentHistory
from ...sources.routes import Data, as_source
from .every_row import estimate_from_every_row
from .fit import jackknife_result
from .request import Request


@reported
def update(result: JackknifeResult, data: Data, batch: str | None) -> JackknifeResult:
    history, source = result._history, as_source(data)
    assert isinstance(history, MomentHistory)
    require_same_units(history.input_units, source.schema)
    request = Request(source, history.statistics or list(map(_statistic, history.calls)), result.by, history.missing)
    updated = jackknife_result(request, estimate_from_every_row(request, history, batch))
    updated.n_rows += result.n_rows
    updated.n_dropped += result.n_dropped
    updated.notes.append(
        f"The rows came in {len(history.batches) + 1:,} batches. The result is that of taking them together."
    )
    return updated


def _statistic(call: tuple[str, ...]) -> Statistic:
    name, *inputs = call
    if name == "custom" or name not in stats.__all__:
        raise SubdataError(
            "This result cannot be updated, because a custom statistic's function is not saved. "
            "Update it before saving, or compute it again on all rows."
        )
    return stats.slopes(inputs[0], inputs[1:]) if name == "slopes" else getattr(stats, name)(*inputs)
