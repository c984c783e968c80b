"""Asking Spark for GPU tasks on the driver, and opening the assigned device in the task."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import SubdataError, first_line
from .runners.local import Runner
from .runners.spark import setting


@dataclass(frozen=True)
class GpuPlan:
    wanted: str  # "cpu", "gpu" or "auto"
    # Tasks on this very machine have no scheduler to ask. On a cluster they take only what they are given.
    unassigned_is_free: bool = False
    profile: Any = None

    def for_tasks(self) -> GpuPlan:
        return GpuPlan(self.wanted, self.unassigned_is_free)


def plan_gpu(runner: Runner, wanted: str) -> GpuPlan:
    """Refuses at once where a GPU task could never be scheduled: Spark would wait for ever."""
    if wanted == "cpu" or runner.spark is None:
        return GpuPlan(wanted, unassigned_is_free=True)
    spark = runner.spark
    master = setting(spark, "spark.master") or ""
    if master == "local" or master.startswith("local["):
        return GpuPlan(wanted, unassigned_is_free=True)
    if float(setting(spark, "spark.task.resource.gpu.amount") or 0) > 0:
        return GpuPlan(wanted)  # Every task has its share already.
    if float(setting(spark, "spark.executor.resource.gpu.amount") or 0) <= 0:
        obstacle = "the executors declare none. Set spark.executor.resource.gpu.amount"
    elif int(spark.version.split(".")[0]) < 4:
        obstacle = "Spark 3.5 cannot ask for one stage by stage. Set spark.task.resource.gpu.amount"
    else:
        from pyspark.resource import ResourceProfileBuilder, TaskResourceRequests

        request = TaskResourceRequests().cpus(int(setting(spark, "spark.task.cpus") or 1)).resource("gpu", 1)
        return GpuPlan(wanted, profile=ResourceProfileBuilder().require(request).build)
    if wanted == "gpu":
        raise SubdataError(f"device='gpu' needs a GPU, but {obstacle}, or pass device='auto'.")
    return GpuPlan("cpu")


@dataclass(frozen=True)
class Device:
    name: str
    address: str | None  # What Spark assigned to the task, whether or not it could be used.
    xp: Any = np
    upload: Callable[[np.ndarray], Any] = np.asarray
    download: Callable[[Any], np.ndarray] = np.asarray


def _assigned_address() -> str | None:
    if "pyspark" not in sys.modules:
        return None
    from pyspark import TaskContext

    context = TaskContext.get()
    assigned = context.resources().get("gpu") if context else None
    return assigned.addresses[0] if assigned and assigned.addresses else None


def device_index(address: str, visible: str | None, count: int) -> int:
    """CUDA's number for Spark's address. A container may see only some devices, numbered from zero."""
    listed = [each.strip() for each in (visible or "").split(",")]
    if address in listed:
        return listed.index(address)
    return 0 if count == 1 else int(address)


@contextlib.contextmanager
def open_device(plan: GpuPlan) -> Iterator[Device]:
    address = _assigned_address()
    if plan.wanted == "cpu":
        yield Device("cpu", address)
        return
    try:
        if address is None and not plan.unassigned_is_free:
            raise RuntimeError("Spark assigned none")
        import cupy

        count = cupy.cuda.runtime.getDeviceCount()
        device = cupy.cuda.Device(
            device_index(address, os.environ.get("CUDA_VISIBLE_DEVICES"), count) if address else 0
        )
        with device:
            float(cupy.ones(2).sum())  # A broken toolkit shows only once a kernel runs.
    except Exception as error:
        if plan.wanted == "gpu":
            where = "no GPU can be used" if address is None else f"the assigned GPU {address} cannot be used"
            raise SubdataError(
                f"device='gpu' was asked for, but {where} ({first_line(error)}). "
                "Install the [gpu] extra and a CUDA driver where the tasks run, or pass device='auto'."
            ) from None
        device = None
    if device is None:
        yield Device("cpu", address)
        return
    with device:
        try:
            yield Device("gpu", address, cupy, cupy.asarray, cupy.asnumpy)
        finally:
            cupy.get_default_memory_pool().free_all_blocks()  # The next task here may be another library's.
