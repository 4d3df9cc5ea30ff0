"""The `sketchjax` command. Each subcommand is a module with `configure` and `execute`."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jax

from sketchjax import __version__
from sketchjax._cli import compare, demo, lstsq, pinv, rate

_COMMANDS = {"pinv": pinv, "lstsq": lstsq, "rate": rate, "compare": compare, "demo": demo}


def _show(message: Warning | str, *_: Any, **__: Any) -> None:
    text = str(message).replace("lstsq(..., equilibrate=True)", "lstsq --equilibrate")
    print(f"sketchjax: note: {text}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 0 on success, 1 on a failure and 2 on wrong usage."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every terminal has Greek letters
    parser = argparse.ArgumentParser(
        prog="sketchjax", description="The pseudoinverse by sketch-and-project."
    )
    parser.add_argument("--version", action="version", version=f"sketchjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        summary = module.__doc__
        module.configure(commands.add_parser(name, help=summary, description=summary))
    options = parser.parse_args(arguments)
    try:
        with jax.enable_x64(True), warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = _show
            _COMMANDS[options.command].execute(options)
    except (ValueError, TypeError, ImportError, MemoryError, jax.errors.JaxRuntimeError) as error:
        print(f"sketchjax: {' '.join(str(error).split()) or 'out of memory'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("sketchjax: interrupted", file=sys.stderr)
        return 130
    return 0
