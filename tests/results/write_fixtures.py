"""python -m tests.results.write_fixtures: save ``example_results()`` as the fixtures of the current format version."""

import json

from spark_subdata.results.storage import FORMAT_VERSION
from tests.results.examples import example_frame, example_results
from tests.tables import DATA

if __name__ == "__main__":
    folder = DATA / f"format-{FORMAT_VERSION}"
    folder.mkdir()  # The fixtures of a version never change.
    rows = example_frame()[:5]
    rows.to_csv(folder / "rows.csv", index=False)
    expected = {}
    for kind, result in example_results().items():
        result.save(folder / f"{kind}.json")
        table = result.table
        expected[kind] = {
            "columns": list(table),
            "table": table.astype(object).where(table.notna(), None).to_numpy().tolist(),
        }
        if hasattr(result, "predict"):
            expected[kind]["predictions"] = result.predict(rows).filter(like="prediction").squeeze().to_numpy().tolist()
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
