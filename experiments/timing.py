"""The time and memory of one call."""

import contextlib
import math
import pathlib
import re
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from experiments import common


def resident(field: str) -> float:
    """Megabytes now (VmRSS) or at the peak (VmHWM); NaN except on Linux."""
    with contextlib.suppress(OSError):
        status = pathlib.Path("/proc/self/status").read_text()
        return int(re.findall(rf"{field}:\s*(\d+)", status)[0]) / 1024
    return math.nan


def measure(function: Callable[[], Any], seconds: float) -> tuple[Any, common.Row]:
    """The result, with the first and best times and the megabytes that a warm call adds (Linux)."""
    jax.clear_caches()
    time.sleep(0.3)  # lets the last solver's BLAS threads stop spinning
    times, peak = [], math.nan
    while len(times) < 2 or (sum(times[1:]) < seconds and len(times) < 200):
        X = None
        with contextlib.suppress(OSError):
            pathlib.Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
        before, start = resident("VmRSS"), time.perf_counter()
        X = jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
        if len(times) > 1:
            peak = np.fmax(peak, resident("VmHWM") - before)
    return X, {"seconds": min(times[1:]), "first call": times[0], "peak MB": peak}
