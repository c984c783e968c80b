"""Asking Spark for GPU tasks on the driver, and opening the assigned device in the task."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from ..errors import SubdataError, first_line
from ..kernels.resampling.jackknife import Array
from .runners.base import Runner
from .runners.session import has_local_master, major_version, setting

if TYPE_CHECKING:
    from pyspark.resource import ResourceProfile


@dataclass(frozen=True)
class GpuPlan:
    """The device that the tasks should use, and how to ask Spark for it."""

    wanted: str  # "cpu", "gpu" or "auto"
    # Tasks on this very machine have no scheduler to ask. On a cluster they take only what they are given.
    unassigned_is_free: bool = False
    profile: ResourceProfile | None = None

    def for_tasks(self) -> GpuPlan:
        """A copy that can travel to the tasks. It lacks the resource profile, which holds on to the JVM."""
        return GpuPlan(self.wanted, self.unassigned_is_free)


def plan_gpu(runner: Runner, wanted: str) -> GpuPlan:
    """Refuses at once where a GPU task could never be scheduled: Spark would wait for ever."""
    if wanted == "cpu" or runner.spark is None:
        return GpuPlan(wanted, unassigned_is_free=True)
    spark = runner.spark
    if has_local_master(spark):
        return GpuPlan(wanted, unassigned_is_free=True)
    if float(setting(spark, "spark.task.resource.gpu.amount") or 0) > 0:
        return GpuPlan(wanted)  # Every task has its share already.
    if float(setting(spark, "spark.executor.resource.gpu.amount") or 0) <= 0:
        obstacle = "the executors declare none. Set spark.executor.resource.gpu.amount"
    elif major_version(spark) < 4:
        obstacle = "Spark 3.5 cannot ask for one stage by stage. Set spark.task.resource.gpu.amount"
    else:
        from pyspark.resource import ResourceProfileBuilder, TaskResourceRequests

        cpus = float(setting(spark, "spark.task.cpus") or 1)
        # Only from 4.3 on does Spark take a fraction, or any float.
        request = TaskResourceRequests().cpus(int(cpus) if cpus.is_integer() else cpus).resource("gpu", 1)
        return GpuPlan(wanted, profile=ResourceProfileBuilder().require(request).build)
    if wanted == "gpu":
        raise SubdataError(f"device='gpu' needs a GPU, but {obstacle}, or pass device='auto'.")
    return GpuPlan("cpu")


@dataclass(frozen=True)
class Device:
    """A CPU or a GPU: its array library, and the functions that move arrays there and back."""

    name: str
    address: str | None  # What Spark assigned to the task, whether or not it could be used.
    xp: ModuleType = np
    upload: Callable[[np.ndarray], Array] = np.asarray
    download: Callable[[Array], np.ndarray] = np.asarray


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


def _working_gpu(plan: GpuPlan, address: str | None) -> contextlib.AbstractContextManager[object] | None:
    try:
        if address is None and not plan.unassigned_is_free:
            raise RuntimeError("Spark assigned none")
        import cupy

        count = cupy.cuda.runtime.getDeviceCount()
        index = device_index(address, os.environ.get("CUDA_VISIBLE_DEVICES"), count) if address else 0
        device = cupy.cuda.Device(index)
        with device:
            # A broken toolkit shows only once a kernel runs, and a missing cuBLAS only at the first product.
            ones = cupy.ones((2, 2))
            float((ones @ ones).sum())
    except Exception as error:
        if plan.wanted != "gpu":
            return None
        where = "no GPU can be used" if address is None else f"the assigned GPU {address} cannot be used"
        raise SubdataError(
            f"device='gpu' was asked for, but {where} ({first_line(error)}). "
            "Install the [gpu] extra and a CUDA driver where the tasks run, or pass device='auto'."
        ) from None
    return device


@contextlib.contextmanager
def open_device(plan: GpuPlan) -> Iterator[Device]:
    """The GPU that this task may use or, where the plan allows, the CPU."""
    address = _assigned_address()
    device = None if plan.wanted == "cpu" else _working_gpu(plan, address)
    if device is None:
        yield Device("cpu", address)
        return
    import cupy

    with device:
        try:
            yield Device("gpu", address, cupy, cupy.asarray, cupy.asnumpy)
        finally:
            cupy.get_default_memory_pool().free_all_blocks()  # The next task here may be another library's.
