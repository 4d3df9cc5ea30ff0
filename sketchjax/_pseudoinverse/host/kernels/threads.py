"""One BLAS thread for a short solve.

After a call, BLAS's other threads spin for tens of milliseconds, and the work that XLA does
meanwhile takes up to twice as long. A short solve gains less from them than that loses.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

import threadpoolctl

_UNTHREADED = 64**3  # operations, under which BLAS uses one thread anyway
_SHORT = 2**25  # about 2 ms
_SHORT_BEFORE_A_DERIVATIVE = 2**29  # about 20 ms: here XLA's work is sure to follow

_lock = threading.Lock()
_limit = contextlib.ExitStack()
_holders: set[int] = set()  # the limit is the whole process's, so the last solve to end lifts it


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    try:
        with _lock:
            if not _holders:
                _limit.enter_context(_libraries().limit(limits=1))
            _holders.add(threading.get_ident())
        yield
    finally:
        with _lock:
            _holders.discard(threading.get_ident())
            if not _holders:
                _limit.close()


def blas_threads(shape: tuple[int, ...], differentiated: bool) -> contextlib.AbstractContextManager:
    """The context in which to solve a matrix of that shape."""
    work = max(shape) * min(shape) ** 2
    short = _SHORT_BEFORE_A_DERIVATIVE if differentiated else _SHORT
    return _one_thread() if _UNTHREADED < work <= short else contextlib.nullcontext()
