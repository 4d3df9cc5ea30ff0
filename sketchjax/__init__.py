"""The Moore-Penrose pseudoinverse by sketch-and-project, in JAX."""

from sketchjax import files, optim, plots, rates, sketches, timing
from sketchjax._drivers import Solution, converge, run, satax_step, saxas_step
from sketchjax._least_squares import RunningFit, lstsq
from sketchjax._methods.accelerated import Accelerated
from sketchjax._methods.averaged import Averaged
from sketchjax._methods.block_bfgs import BlockBFGS
from sketchjax._methods.coordinate_descent import CoordinateDescent
from sketchjax._methods.extended_kaczmarz import ExtendedKaczmarz
from sketchjax._methods.full_column_rank import FullColumnRank
from sketchjax._methods.full_row_rank import FullRowRank
from sketchjax._methods.hybrid import Hybrid
from sketchjax._methods.kaczmarz import Kaczmarz
from sketchjax._methods.memory import WithMemory
from sketchjax._methods.momentum import Momentum
from sketchjax._methods.newton_schulz import NewtonSchulz
from sketchjax._methods.orders import Cyclic, Reshuffled
from sketchjax._methods.range_projection import RangeProjection
from sketchjax._methods.satax import SATAX
from sketchjax._methods.saxas import SAXAS
from sketchjax._methods.tail_averaged import TailAveraged
from sketchjax._methods.xaats import XAATS
from sketchjax._operands import operator
from sketchjax._protocol import Method, SketchAndProject
from sketchjax._pseudoinverse import Factorization, Route, factor, pinv
from sketchjax._status import Status

__version__ = "0.1.0"

__all__ = [
    "SATAX",
    "SAXAS",
    "XAATS",
    "Accelerated",
    "Averaged",
    "BlockBFGS",
    "CoordinateDescent",
    "Cyclic",
    "ExtendedKaczmarz",
    "Factorization",
    "FullColumnRank",
    "FullRowRank",
    "Hybrid",
    "Kaczmarz",
    "Method",
    "Momentum",
    "NewtonSchulz",
    "RangeProjection",
    "Reshuffled",
    "Route",
    "RunningFit",
    "SketchAndProject",
    "Solution",
    "Status",
    "TailAveraged",
    "WithMemory",
    "converge",
    "factor",
    "files",
    "lstsq",
    "operator",
    "optim",
    "pinv",
    "plots",
    "rates",
    "run",
    "satax_step",
    "saxas_step",
    "sketches",
    "timing",
]
