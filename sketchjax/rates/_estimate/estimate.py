"""The true rate by Monte Carlo, for each kind of method."""

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from sketchjax._linalg import frozen, namespace
from sketchjax._operands import MatrixLike, Values, gathered
from sketchjax._protocol import MethodLike
from sketchjax.rates._arrays import host_or_staged, in_precision
from sketchjax.rates._estimate.chains import GROUPS, Simulation, drawing_cost, over_keys, table_for
from sketchjax.rates._estimate.guide import Guide, guide_for
from sketchjax.rates._estimate.intervals import combined
from sketchjax.rates._estimate.resampling import lifted_islands, plain_islands
from sketchjax.rates._estimate.trajectories import trajectories_of
from sketchjax.rates._model.expectations import Expectations, expectations_of
from sketchjax.rates._model.flat import Flat
from sketchjax.rates._model.lifted import Lifted
from sketchjax.rates._model.projection import Model
from sketchjax.rates._model.recognise import Subject, subject_of
from sketchjax.rates._model.setting import setting
from sketchjax.rates._rate import Estimate

_ISLAND = 512  # the most chains that are resampled together
_GUIDED, _UNGUIDED = 32, 64  # the fewest chains; without a guide, resampling a few is biased
# The error must fall by e to these powers before a run with no guide counts as past its transient.
_PLAIN_DECAY, _LIFTED_DECAY = 2, 8
_LEAST_PERIODS = 8  # so that the later ones can be compared with the earlier ones


def _islands(chains: int) -> tuple[int, int]:
    islands = max(GROUPS, -(-chains // _ISLAND))
    return islands, -(-chains // islands)


def _guided(model: Model, guide: Guide, key: PRNGKeyArray, simulation: Simulation) -> Estimate:
    steps, d, known = simulation.steps, Flat(model).dimension, guide.root is not None
    table = table_for(model, simulation)
    cost = drawing_cost(model, table) + d * (4 * model.width + known * d / 4)
    narrow = Flat(model).width < 8  # the loss of a wider sketch scatters less
    least = _UNGUIDED if not known else _GUIDED if narrow else 2 * GROUPS
    islands, size = _islands(simulation.sized(cost, least))
    arguments = *in_precision((model, table, guide), model.dtype), size, steps
    entries = size * (4 * d + 2 * max(model.setting.problem.A.shape) * model.width * (not table))
    logs = list(over_keys(plain_islands, arguments, key, islands, entries, simulation))
    return combined(logs, model.setting.status, guide.bias, 1, _PLAIN_DECAY)


def projections_estimate(
    parts: list[Expectations], key: PRNGKeyArray, simulation: Simulation
) -> Estimate:
    """That of the slower projection, if there are two. Their guides tell which it is."""
    guided = [frozen((part.model, guide_for(part))) for part in parts]
    first_is_slower, xp = guided[0][1].gap <= guided[-1][1].gap, namespace(guided[0][1].gap)
    if xp is np or len(parts) == 1:
        return _guided(*guided[0 if len(parts) == 1 or first_is_slower else -1], key, simulation)
    both = (_guided(model, guide, key, simulation) for model, guide in guided)
    return jax.tree.map(lambda first, last: xp.where(first_is_slower, first, last), *both)


def lifted_estimate(lifted: Lifted, key: PRNGKeyArray, simulation: Simulation) -> Estimate:
    cost = drawing_cost(lifted.model, None) + 4 * lifted.dimension * lifted.flat.width
    islands, size = _islands(simulation.sized(cost, _UNGUIDED))
    periods = max(simulation.steps // lifted.period, _LEAST_PERIODS)
    arguments = frozen(in_precision(lifted, lifted.dtype)), size, periods
    entries = size * (lifted.dimension * lifted.flat.width + lifted.setting.limit.size)
    logs = list(over_keys(lifted_islands, arguments, key, islands, entries, simulation))
    return combined(logs, lifted.setting.status, np.inf, lifted.period, _LIFTED_DECAY)


@host_or_staged
def _estimate(subject: Subject, key: PRNGKeyArray, simulation: Simulation) -> Estimate:
    if isinstance(subject, Lifted):
        return lifted_estimate(subject, key, simulation)
    parts = expectations_of(frozen(subject), jax.random.fold_in(key, 2**31 - 1), None)
    return projections_estimate(parts, key, simulation)


@gathered
def estimate(
    key: PRNGKeyArray,
    A: MatrixLike,
    method: MethodLike,
    *,
    chains: int | None = None,
    steps: int = 300,
    b: Values | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Estimate:
    """The true asymptotic rate by Monte Carlo, with a 95% interval if it has settled.

    The chains form eight or more independent groups, whose scatter gives the interval. The
    first quarter of the steps is discarded.

    Args:
        key: Seeds every chain.
        A: An m×n matrix.
        method: Any method. See `Estimate.resampled` for those with adaptive sketches.
        chains: How many; they run in chunks of bounded memory. By default from 16 to 1024, as
            the problem's size allows.
        steps: The length of each.
        b: As in `run`.
        mesh: A `jax.sharding.Mesh` whose devices share the chains.
        progress: Show a progress bar. By default, in a terminal or notebook after two seconds.

    Examples:
        >>> method = sj.SATAX(sj.sketches.Uniform(1))
        >>> found = sj.rates.estimate(jax.random.key(0), jnp.eye(4), method, chains=512, steps=100)
        >>> round(float(found.rho), 2)
        0.75
    """
    s, simulation = setting(A, method, None, b), Simulation(chains, steps, mesh, progress).checked()
    subject = subject_of(s)
    if subject is None:
        return trajectories_of(s, None, key, simulation).fitted
    return _estimate(subject, key, simulation)
