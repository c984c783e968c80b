"""The update command: a saved model takes in new rows, and is replaced in one step."""

import warnings

from ..errors import RepeatedRowsError, SubdataError, SubdataWarning
from ..results.storage.document import MODEL_FILE, from_json, to_json
from ..sources.files.text_files import read_text, write_text
from ..sources.files.writing import write_file
from .config import Settings, require
from .inputs import open_input
from .outputs import printed, refuse_doubted, result_files, write_result
from .sessions import locate


def update(settings: Settings) -> None:
    model = locate(require(settings, "model"), settings)
    saved = read_text(model, MODEL_FILE)
    result = from_json(saved, repr(model))
    data = open_input(settings)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SubdataWarning)  # The summary has them.
            result = result.update(data, batch=settings.get("batch"))
    except RepeatedRowsError as repeat:
        print(f"Nothing to add. {repeat}")
        if "output" in settings:
            refuse_doubted(result, settings)
            write_result(result, settings)
        return
    text = printed(result, settings)
    refuse_doubted(result, settings, text)
    if "output" in settings:
        write_result(result, settings)
    elif read_text(model, MODEL_FILE) != saved:
        raise SubdataError(f"Another job has changed {model!r} meanwhile, so this one wrote nothing. Run it again.")
    elif (model / MODEL_FILE).exists:
        table_format = "parquet" if (model / "coefficients.parquet").exists else "csv"
        # The model comes last. A job that dies before it can be run again, and other files in the folder stay.
        for name, content in result_files(result, settings | {"table_format": table_format}).items():
            write_file(model / name, content)
    else:
        write_text(model, to_json(result))
    print(text)
