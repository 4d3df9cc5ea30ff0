"""pinv against the SVD, eigh, gelsy and Newton-Schulz: time, error, memory and first call."""

import argparse
import functools
import math
import pathlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse

import sketchjax as sj
from experiments import common, datasets, generated
from experiments.timing import measure
from sketchjax._curves import curve, warm_time
from sketchjax._figures import pyplot, save
from sketchjax._linalg import default_rtol

OURS = "sketchjax", "sketchjax under jit", "sketchjax, sparse input"
PATIENCE = 1.5  # seconds; a slower peer's start-up is negligible, so one call is timed


class Case(NamedTuple):
    build: Callable[[argparse.Namespace], Any]
    target: float  # in float64, against the fastest SVD or eigenvalue peer
    sparse_target: float | None = None
    hermitian: bool = False


def _made(
    make: Callable[..., np.ndarray], *sizes: int, **options: float
) -> Callable[[argparse.Namespace], Any]:
    return lambda given: make(*(size // (5 if given.quick else 1) for size in sizes), **options)


def _real(name: str) -> Callable[[argparse.Namespace], Any]:
    return lambda given: datasets.matrix(name, given.data, given.download).toarray()


CASES = {
    "4000x2000, rank 100": Case(_made(generated.product, 4000, 2000, 100), 25),
    "5000x2500, rank 1000": Case(_made(generated.product, 5000, 2500, 1000), 5),
    "2400x1600, rank 300, κ 1e6": Case(_made(generated.graded, 2400, 1600, 300, condition=1e6), 4),
    "symmetric 5000, rank 1000": Case(_made(generated.symmetric, 5000, 1000), 5, hermitian=True),
    "lp_ken_07": Case(_real("lp_ken_07"), 5, 10),
    "primagaz": Case(_real("primagaz"), 7, 25),
    "Maragal_3": Case(_real("Maragal_3"), 3),
    "2000x2000": Case(_made(generated.gaussian, 2000, 2000), 4),
    "20000x500": Case(_made(generated.gaussian, 20000, 500), 2),
    "lp_fit2d": Case(_real("lp_fit2d"), 1),
    "a9a Hessian": Case(
        lambda given: datasets.hessian("a9a", given.data, given.download), 1, hermitian=True
    ),
    "1000 of 32x32": Case(lambda _: generated.gaussian(1000, 32, 32), 1),
    "Maragal_2": Case(_real("Maragal_2"), 0.8),
    "1500x1400, rank 1200, κ 1e10": Case(
        _made(generated.graded, 1500, 1400, 1200, condition=1e10), 0.8
    ),
    "3000x1000, κ 1e10": Case(_made(generated.graded, 3000, 1000, 1000, condition=1e10), 0.8),
}


def _gelsy(A: np.ndarray, rtol: float) -> np.ndarray:
    if A.ndim == 3:
        return np.stack([_gelsy(member, rtol) for member in A])
    if A.shape[0] > A.shape[1]:  # the smaller identity is the cheaper right-hand side
        return _gelsy(A.T, rtol).T
    return scipy.linalg.lstsq(A, np.eye(len(A), dtype=A.dtype), rtol, lapack_driver="gelsy")[0]


def solvers(A: np.ndarray, case: Case) -> dict[str, Callable[[], Any]]:
    """Every solver at the same cut-off, each with its input where it wants it."""
    rtol, hermitian, on_device = default_rtol(A), case.hermitian, jnp.asarray(A)
    jitted = jax.jit(functools.partial(sj.pinv, hermitian=hermitian))
    found = {
        OURS[0]: lambda: sj.pinv(on_device, hermitian=hermitian),
        OURS[1]: lambda: jitted(on_device),
        "jnp.linalg.pinv": lambda: jnp.linalg.pinv(on_device, rtol, hermitian),
        "numpy.linalg.pinv": lambda: np.linalg.pinv(A, rtol=rtol, hermitian=hermitian),
        "scipy.linalg.pinv": lambda: scipy.linalg.pinv(A, rtol=rtol),
        "gelsy": lambda: _gelsy(A, rtol),
    }
    if hermitian:
        del found["scipy.linalg.pinv"]
        if len(A) <= 2000:  # pinvh uses the QR algorithm, which takes minutes beyond that
            found["scipy.linalg.pinvh"] = lambda: scipy.linalg.pinvh(A, rtol=rtol)
    if case.sparse_target:
        found[OURS[2]] = functools.partial(sj.pinv, scipy.sparse.csr_array(A))
    return found


def newton_schulz(A: np.ndarray, reference: np.ndarray, seconds: float) -> common.Row:
    """The faster, scaled form, stopped after `seconds`."""
    points = list(curve(jax.random.key(0), A, sj.NewtonSchulz(), jnp.asarray(reference), seconds))
    rough = next((point["seconds"] for point in points if point["residual"] <= 1e-2), math.inf)
    return {
        "seconds": points[-1]["seconds"],
        "error": points[-1]["error"],
        "seconds to 1e-2": rough,
    }


def run_case(name: str, A: np.ndarray, rate: float, quick: bool) -> list[common.Row]:
    case, budget = CASES[name], 0.1 if quick else 2 if A.size > 1e6 else 0.5
    functions = solvers(A, case)
    found = {
        solver: measure(function, budget, math.inf if solver in OURS else PATIENCE)
        for solver, function in functions.items()
    }
    fastest = min(
        (row["seconds"], solver) for solver, (_, row) in found.items() if "pinv" in solver
    )[1]
    row = found[fastest][1]
    if row["first call"] >= PATIENCE:  # the peer that counts gets a warm call
        row["seconds"] = min(row["seconds"], measure(functions[fastest], 0, 0)[1]["seconds"])
    reference = found["numpy.linalg.pinv"][0]
    if A.dtype != float:
        reference = np.linalg.pinv(A.astype(float), rtol=default_rtol(A), hermitian=case.hermitian)
    rank = round(np.sum(reference.mT * A))  # the trace of AA⁺
    shared = {
        "matrix": name,
        "dtype": str(A.dtype),
        "floor": 2 * A.shape[-2] * A.shape[-1] * rank / rate,
    }
    rows = []
    for solver, (X, row) in found.items():
        error = np.linalg.norm(np.asarray(X) - reference) / np.linalg.norm(reference)
        memory = (A.nbytes + row["peak MB"] * 2**20) / (2 * A.nbytes)  # over input + output
        rows.append(shared | {"solver": solver, **row, "error": error, "memory ratio": memory})
    if A.ndim == 2 and A.dtype == float:
        row = newton_schulz(A, reference, 3 * found[OURS[0]][1]["seconds"])
        rows.append(shared | {"solver": "Newton-Schulz", **row})
    return rows


def summary(rows: list[common.Row]) -> common.Row:
    by = {row["solver"]: row for row in rows}
    peer = min(row["seconds"] for row in rows if "pinv" in row["solver"])
    ours, case = by[OURS[0]], CASES[rows[0]["matrix"]]
    ratios = {solver: peer / by[solver]["seconds"] for solver in OURS if solver in by}
    return {
        "matrix": ours["matrix"],
        "dtype": ours["dtype"],
        "seconds": ours["seconds"],
        "floor": ours["floor"],
        "SVD seconds": peer,
        "target": case.target,
        "speed-up": ratios[OURS[0]],
        "under jit": ratios[OURS[1]],
        "sparse": ratios.get(OURS[2], math.nan),
        "over gelsy": by["gelsy"]["seconds"] / ours["seconds"],
        "error": ours["error"],
    }


def plot(table: list[common.Row], path: pathlib.Path) -> None:
    figure, ax = pyplot().subplots(figsize=(7, 0.9 + 0.3 * len(table)), layout="constrained")
    y = np.arange(len(table))
    for offset, column, label in (
        (-0.2, "speed-up", "called directly"),
        (0.2, "under jit", "under jit"),
    ):
        bars = ax.barh(y + offset, [row[column] for row in table], 0.4, label=label)
        ax.bar_label(bars, fmt="%.1f", fontsize=7, padding=2)
    ax.axvline(1, color="black", lw=1)
    ax.set(xscale="log", xlabel=f"speed-up over the fastest SVD or eigh, {table[0]['dtype']}")
    ax.set_xticks([1, 2, 5, 10, 20], ["1×", "2×", "5×", "10×", "20×"])
    ax.margins(x=0.08, y=0.02)
    ax.set_yticks(y, [row["matrix"] for row in table])
    ax.invert_yaxis()
    ax.legend(frameon=False, loc="lower right")
    save(figure, path)


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the matrices' names")
    parser.add_argument(
        "--dtypes", nargs="+", choices=["float64", "float32"], default=["float64", "float32"]
    )
    options = parser.parse_args(arguments)
    for dtype in options.dtypes:
        square = jnp.asarray(generated.gaussian(2000, 2000), dtype)
        rate = 2 * 2000**3 / warm_time(functools.partial(jnp.matmul, square, square))[1]
        print(f"{dtype} products run at {rate / 1e9:.0f} Gflop/s")
        details, table = [], []
        for name in [name for name in CASES if any(part in name for part in options.only)]:
            try:
                rows = run_case(name, CASES[name].build(options).astype(dtype), rate, options.quick)
            except datasets.Unavailable as reason:
                print(f"Skipped {name}: {reason}")
                continue
            details += rows
            table.append(summary(rows))
            print(f"{name}: {table[-1]['speed-up']:.1f} times", flush=True)
            common.store(options.output / f"solvers_{dtype}.csv", details)
        if table:
            common.report(options.output, f"solvers_{dtype}", details)
            common.report(options.output, f"speed_{dtype}", table)
            plot(table, options.output / f"speed_{dtype}.png")


if __name__ == "__main__":
    main()
