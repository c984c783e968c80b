"""Saving stages with MLlib's own metadata file, on classic Spark and on Connect."""

from __future__ import annotations

from typing import Any, Self

from pyspark.ml.util import DefaultParamsReader, DefaultParamsWriter, MLReadable, MLReader, MLWritable, MLWriter
from pyspark.sql import SparkSession

from ..engine.runners.session import major_version
from ..results.storage import from_json, to_json


def _context(session: SparkSession) -> Any:
    """What MLlib's helpers take: a session from Spark 4 on, and its context before."""
    return session if major_version(session) >= 4 else session.sparkContext


class _Writer(MLWriter):
    def __init__(self, stage: Any) -> None:
        super().__init__()
        self._stage = stage

    def _handleOverwrite(self, path: str) -> None:
        # MLlib's own asks the JVM to delete the folder, which Connect cannot do.
        self.sparkSession.range(0).selectExpr("'' AS value").write.mode("overwrite").text(path)

    def save(self, path: str) -> None:
        if self.shouldOverwrite:
            self._handleOverwrite(path)
        self.saveImpl(path)

    def overwrite(self) -> Self:
        self.shouldOverwrite = True
        return self

    def saveImpl(self, path: str) -> None:
        fit = getattr(self._stage, "summary", None)
        extra = None if fit is None else {"fit": to_json(fit)}
        DefaultParamsWriter.saveMetadata(self._stage, path, _context(self.sparkSession), extra)


class _Reader(MLReader):
    def __init__(self, kind: type) -> None:
        super().__init__()
        self._kind = kind

    def load(self, path: str) -> Any:
        expected = f"{self._kind.__module__}.{self._kind.__name__}"
        metadata = DefaultParamsReader.loadMetadata(path, _context(self.sparkSession), expected)
        stage = self._kind(from_json(metadata["fit"], repr(path))) if "fit" in metadata else self._kind()
        stage._resetUid(metadata["uid"])
        DefaultParamsReader.getAndSetParams(stage, metadata)
        return stage


class Persistent(MLWritable, MLReadable):
    def write(self) -> MLWriter:
        return _Writer(self)

    @classmethod
    def read(cls) -> MLReader:
        return _Reader(cls)
