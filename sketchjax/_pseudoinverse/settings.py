"""The arguments that pinv, factor and lstsq share, checked."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from sketchjax._arguments import flag, positive_integer, setting
from sketchjax._derivative import frozen
from sketchjax._linalg import default_rtol, is_traced
from sketchjax._operands import require_memory, require_square
from sketchjax._pseudoinverse.inverse import Filter
from sketchjax._pseudoinverse.solve import Form, Options


class Settings(NamedTuple):
    """One value of each for each matrix of the batch."""

    rtol: Any
    atol: Any
    damping: Any  # None if it is known to be zero

    @staticmethod
    def of(
        A: Any, rtol: Any, rcond: Any, atol: Any, damping: Any, default: Any = None
    ) -> "Settings":
        if rtol is not None and rcond is not None:
            raise ValueError("rtol and rcond are the same setting. Pass only rtol.")
        rtol = rcond if rtol is None else rtol
        if rtol is None:
            rtol = default_rtol(A) if default is None else default
        given = {"rtol": rtol, "atol": 0 if atol is None else atol, "damping": damping}
        rtol, atol, each = (setting(v, name, A.shape[:-2], A.dtype) for name, v in given.items())
        return Settings(rtol, atol, each if is_traced(each) or each.any() else None)

    def filter(self) -> Filter:
        if self.damping is None:
            return Filter(self.rtol, self.atol)
        xp: Any = jnp if is_traced(self.damping) else np
        damping = frozen(self.damping) if xp is jnp else np.asarray(self.damping)
        return Filter(self.rtol, self.atol, xp.sign(damping) * xp.sqrt(abs(damping)))


def is_default_cutoff(rtol: Any, rcond: Any, atol: Any) -> bool:
    return rtol is None and rcond is None and isinstance(atol, int | float) and not atol


def options_for(A: Any, form: Form, hermitian: Any, max_rank: Any, review: bool) -> Options:
    if flag(hermitian, "hermitian"):
        require_square(A, "hermitian=True")
    *batch, m, n = A.shape
    if max_rank is None:
        require_memory((*batch, n, m), A.dtype, "The pseudoinverse")
    else:
        max_rank = positive_integer(max_rank, "max_rank")
        require_memory((*batch, m + n, min(m, n, max_rank)), A.dtype, "A factorisation")
    return Options(form, bool(hermitian), max_rank, review)
