"""Rates over sketches and sizes."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from sketchjax._operands import MatrixLike, Values, as_matrix, gathered
from sketchjax._protocol import MethodLike
from sketchjax.rates._estimate.estimate import estimate
from sketchjax.rates._exact.exact import exact_if_affordable
from sketchjax.rates._model.recognise import subject_of
from sketchjax.rates._model.setting import setting
from sketchjax.rates._table import Cells, Tabular, interval_text
from sketchjax.sketches import Gaussian, Sketch, Uniform

_HEADER = ["sketch", "size", "1 - rho", "95% interval", "flops per step", "-log(rho) per flop"]


class Sweep(Tabular):
    """The result of `sweep`. It prints as a table; `sketchjax.plots.rate_sweep` draws it.

    Attributes:
        sketches: The sketches' names.
        sizes: The values of τ.
        gap: 1 − rho, with a row for each sketch and a column for each size.
        flops: The leading terms of a step's operation count, laid out in the same way.
        gap_low: The lower ends of the 95% intervals, as in `Rate`.
        gap_high: Their upper ends.
        settled: False where a figure is an estimate that has not settled.
        exact: True where a figure is from `exact`, and False where it is from `estimate`.
    """

    sketches: tuple[str, ...] = eqx.field(static=True)
    sizes: tuple[int, ...] = eqx.field(static=True)
    gap: Float[Array, "sketches sizes"]
    flops: Float[Array, "sketches sizes"]
    gap_low: Float[Array, "sketches sizes"] | float = np.nan
    gap_high: Float[Array, "sketches sizes"] | float = np.nan
    settled: Bool[Array, "sketches sizes"] | bool = True
    exact: Bool[Array, "sketches sizes"] | bool = False

    __repr__ = Tabular.__repr__

    @property
    def per_flop(self) -> Float[Array, "sketches sizes"]:
        """−log(rho) / flops: the higher, the less work to a given accuracy."""
        return -jnp.log1p(-self.gap) / self.flops

    def rows(self) -> list[dict[str, Any]]:
        """A record for each sketch and size, for `pandas.DataFrame` or `files.write_csv`."""
        names = "gap", "gap_low", "gap_high", "settled", "exact", "flops", "per_flop"
        grids = {name: np.broadcast_to(getattr(self, name), self.gap.shape) for name in names}
        return [
            {"sketch": self.sketches[i], "size": self.sizes[j]}
            | {name: grid[i, j].item() for name, grid in grids.items()}
            for i, j in np.ndindex(self.gap.shape)
        ]

    def _table(self) -> Cells:
        rows = [[*_HEADER, "from"]]
        for row in self.rows():
            origin = "true rate" if row["exact"] else "estimate"
            gap, *costs = (f"{row[name]:.4g}" for name in ("gap", "flops", "per_flop"))
            interval = interval_text(row["gap_low"], row["gap_high"])
            origin += "" if row["settled"] else ", not settled"
            rows.append([row["sketch"], str(row["size"]), gap, interval, *costs, origin])
        return Cells("Rates", rows, [])


@gathered
def sweep(
    key: PRNGKeyArray,
    A: MatrixLike,
    method: Callable[[Sketch], MethodLike],
    *,
    sizes: Sequence[int],
    sketches: Sequence[Callable[[int], Sketch]] = (Uniform, Gaussian),
    chains: int | None = None,
    steps: int = 300,
    b: Values | None = None,
) -> Sweep:
    """The rate of `method(sketch(size))` over sketches and sizes, per step and per flop.

    Each figure is from `exact`, or from `estimate` where that does not apply or costs too much.

    Args:
        key: Seeds every sample and estimate.
        A: An m×n matrix.
        method: A method's class, such as `sketchjax.SATAX`.
        sizes: The values of τ.
        sketches: Sketch classes.
        chains: As in `estimate`.
        steps: As in `estimate`.
        b: As in `run`.
    """
    if not callable(method) or not len(sizes) or not sketches:
        raise TypeError("sweep needs a method's class, such as SATAX, and a size and a sketch.")
    A = as_matrix(A)

    def cell(method: MethodLike) -> tuple[ArrayLike, ...]:
        s = setting(A, method, None, b)
        subject = subject_of(s)
        exact = subject and exact_if_affordable(subject, key)
        rate = exact or estimate(key, A, method, chains=chains, steps=steps, b=b)
        flops = float(s.problem.method.step_flops(A, 0))
        settled = getattr(rate, "settled", True)
        return rate.gap, flops, rate.gap_low, rate.gap_high, settled, exact is not None

    cells = [cell(method(sketch(size))) for sketch in sketches for size in sizes]
    grids = (jnp.array(part).reshape(len(sketches), -1) for part in zip(*cells, strict=True))
    names = tuple(type(sketch(sizes[0])).__name__ for sketch in sketches)
    return Sweep(names, tuple(map(int, sizes)), *grids)
