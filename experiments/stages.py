"""Each stage's share of the time of pinv, called directly and under jit."""

import collections
import itertools
import pathlib
import re
import sys
import tempfile
import time
from types import FrameType
from typing import Any

import jax
import jax.numpy as jnp

import sketchjax as sj
from experiments import cases, common, datasets

PACKAGE = str(pathlib.Path(sj.__file__).parent)
_CONTAINERS = "while", "cond", "call"  # their time is that of the operations inside them
_NOT_SCOPES = re.compile(r"jit\(.*|while|body|cond|branch_\d+_fun|closed_call")


def _direct_label(frame: FrameType | None) -> str:
    """The innermost file of the package, and the kernel that it called."""
    kernel = "other"
    while frame is not None:
        path = pathlib.Path(frame.f_code.co_filename)
        if path.stem == "host":
            kernel = frame.f_code.co_qualname.split(".<")[0]
            kernel = "other" if kernel.endswith(("loop", "cond", "attempt")) else kernel
        elif str(path).startswith(PACKAGE) and path.parent.name != "_linalg":
            return f"{path.stem}: {kernel}"
        frame = frame.f_back
    return "caller: other"


def direct(A: jax.Array) -> dict[str, float]:
    """Seconds by stage, from the interpreter's call and return events."""
    seconds: dict[str, float] = collections.defaultdict(float)
    label, since = "caller: other", 0.0

    def listen(frame: FrameType, event: str, _: Any) -> None:
        nonlocal label, since
        if event in ("call", "return") and frame.f_code.co_filename.startswith(PACKAGE):
            seconds[label] += time.perf_counter() - since
            label = _direct_label(frame if event == "call" else frame.f_back)
            since = time.perf_counter()

    sj.pinv(A).block_until_ready()
    since = time.perf_counter()
    sys.setprofile(listen)
    try:
        sj.pinv(A).block_until_ready()
    finally:
        sys.setprofile(None)
    return seconds


def under_jit(A: jax.Array) -> dict[str, float]:
    """Seconds by stage, from XLA's profile and the named scope of each operation."""
    compiled = jax.jit(sj.pinv).lower(A).compile()
    scopes = dict(re.findall(r'%(\S+) = .*op_name="([^"]*)"', compiled.as_text()))
    compiled(A).block_until_ready()
    seconds: dict[str, float] = collections.defaultdict(float)
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            compiled(A).block_until_ready()
        (path,) = pathlib.Path(folder).rglob("*.xplane.pb")
        planes = jax.profiler.ProfileData.from_file(str(path)).planes
        events = [event for plane in planes for line in plane.lines for event in line.events]
    started: dict[str, float] = {}
    for event in sorted(events, key=lambda event: event.start_ns):
        name = event.name.removeprefix("end: ")
        if name == event.name:
            started[name] = event.start_ns
        elif name in started and not name.startswith(_CONTAINERS):
            path = scopes.get(name, name.split(".")[0]).split("/")
            *outer, operation = [part for part in path if not _NOT_SCOPES.fullmatch(part)] or [name]
            label = f"{outer[-1] if outer else 'solve'}: {operation}"
            seconds[label] += (event.start_ns - started[name]) / 1e9
    return seconds


def shares(seconds: dict[str, float], least: float = 0.03) -> str:
    total = sum(seconds.values())
    large = sorted(
        (item for item in seconds.items() if item[1] >= least * total), key=lambda item: -item[1]
    )
    return "; ".join(f"{label} {100 * value / total:.0f}%" for label, value in large)


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    cases.add_choice(parser)
    options, rows = parser.parse_args(arguments), []
    for group, dtype in itertools.product(options.sets, options.dtypes):
        for name in cases.chosen(options, group):
            try:
                matrix = cases.build(options, group, name, dtype)
            except datasets.Unavailable as reason:
                print(f"Skipped {name}: {reason}")
                continue
            with jax.enable_x64(dtype == "float64"):
                A = jnp.asarray(matrix)
                found = {"direct": shares(direct(A)), "under jit": shares(under_jit(A))}
            rows.append({"matrix": name, "dtype": dtype} | found)
    common.report(options.output, "stages", rows)


if __name__ == "__main__":
    main()
