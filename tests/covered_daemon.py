"""Spark's Python daemon for ``make coverage``. A worker is killed in the end, so it saves its lines after each task."""

import functools

import coverage
from pyspark import daemon


@functools.cache
def measurement():
    return coverage.Coverage(data_suffix=True)


def covered_worker(*arguments, worker=daemon.worker):
    measurement().start()
    try:
        return worker(*arguments)
    finally:
        measurement().stop()
        measurement().save()


if __name__ == "__main__":
    daemon.worker = covered_worker
    daemon.manager()
