"""Programs that might hang or crash, in processes of their own."""

import os
import pathlib
import subprocess
import sys
import textwrap

# With two cores XLA has two threads, so that two calls which wait for it are enough to hang.
PRELUDE = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, jax.numpy as jnp, numpy as np, sketchjax as sj
from lowerings import staged
from reference import *
"""


def run(code, *arguments, seconds=120, status=0):
    """What the code printed. It must end in time, with that exit status."""
    finished = subprocess.run(
        [sys.executable, "-c", PRELUDE + textwrap.dedent(code), *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": str(pathlib.Path(__file__).parent)},
        capture_output=True,
        text=True,
        timeout=seconds,
    )
    assert finished.returncode == status, finished.stderr[-3000:]
    return finished.stdout
