"""Whether a dense array can exist, by the limits that apply to this process."""

import contextlib
import math
import os
import pathlib
import re
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import DTypeLike

from sketchjax._arguments import is_symbolic

_USE_FACTORS = "Use sketchjax.lstsq(A, b), or factor(A, max_rank=k), which keeps k columns."
_ALWAYS_FITS = 2**26  # bytes; reading the limits would cost a small call more than its work
_PROCESS, _CGROUPS = pathlib.Path("/proc/self"), pathlib.Path("/sys/fs/cgroup")


def _text(path: pathlib.Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _in_use(field: str) -> int:
    """The bytes of that kind which the process holds; 0 except on Linux."""
    return 1024 * sum(map(int, re.findall(rf"{field}:\s*(\d+)", _text(_PROCESS / "status"))))


def _container_limits() -> Iterator[int]:
    """Those of the process's control group and of each above it, in version 1 or 2."""
    for controllers, path in re.findall(r"^\d+:(.*?):/(.*)$", _text(_PROCESS / "cgroup"), re.M):
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        folder = _CGROUPS / "memory" if controllers else _CGROUPS
        own = pathlib.PurePosixPath(path)
        for group in own, *own.parents:
            if (limit := _text(folder / group / name).strip()).isdigit():
                yield int(limit) - _in_use("VmRSS")


def _host_limits() -> Iterator[int]:
    yield from _container_limits()
    with contextlib.suppress(AttributeError, OSError, ValueError):
        yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(ImportError):  # Windows has no ulimit
        import resource

        for kind, field in (resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData"):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - _in_use(field)


def _memory() -> float:
    """The bytes that the devices can hold in all, or infinity where the platform does not say."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit * jax.device_count()
    return min(_host_limits(), default=math.inf) * jax.process_count()


def fits_memory(shape: tuple[int, ...], dtype: DTypeLike) -> bool:
    if is_symbolic(shape):
        return True
    needed = math.prod(shape) * jnp.dtype(dtype).itemsize
    return needed <= _ALWAYS_FITS or needed <= _memory()


def require_memory(
    shape: tuple[int, ...], dtype: DTypeLike, what: str, remedy: str = _USE_FACTORS
) -> None:
    """Refuse, before any work, a dense array that is larger than the memory."""
    if not fits_memory(shape, dtype):
        needed = math.prod(shape) * jnp.dtype(dtype).itemsize
        raise ValueError(
            f"{what} of shape {shape} needs {needed / 1e9:.1f} GB, and there are "
            f"{_memory() / 1e9:.1f} GB. {remedy}"
        )
