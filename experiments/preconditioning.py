"""Follow a drifting matrix, and learn a damping value and a sketch by differentiation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, PRNGKeyArray

import sketchjax as sj
from experiments import common, generated
from sketchjax._curves import warm_time

KEY = jax.random.key(0)


def drifting(n: int, updates: int) -> list[common.Row]:
    """Aₖ₊₁ = WAₖWᵀ with ‖W − I‖₂ about 0.001, from κ = 1e4; CG runs to a residual of 1e-8."""
    U, b = generated.orthonormal(n, n), jnp.asarray(generated.gaussian(n, seed=1))
    first = jnp.asarray((U * np.logspace(0, 4, n)) @ U.T)
    W = jnp.eye(n) + 0.0005 * generated.gaussian(n, n, seed=2) / n**0.5
    exact = sj.pinv(first, hermitian=True)

    def tracking(size: int) -> tuple[Any, Callable, Callable]:
        start = sj.optim.Preconditioner(
            KEY, first, sj.BlockBFGS(sj.sketches.Uniform(size)), steps=1, x0=exact
        )
        return start, lambda P, A: P.update(A), lambda P, v: P(v)

    contenders = {
        "none": (None, lambda P, A: P, lambda P, v: v),
        "the first inverse, never updated": (exact, lambda X, A: X, jnp.matmul),
        "Preconditioner, τ = 32": tracking(32),
        "Preconditioner, τ = 128": tracking(min(128, n)),
        "fresh pinv": (exact, lambda X, A: sj.pinv(A), jnp.matmul),
        "fresh Cholesky factor": (
            exact,
            lambda L, A: jnp.linalg.cholesky(A),
            lambda L, v: jax.scipy.linalg.cho_solve((L, True), v),
        ),
    }
    rows = []
    for name, (state, update, apply) in contenders.items():

        def solve(state: Any, A: Array, apply: Callable = apply) -> Array:
            tag = lineax.positive_semidefinite_tag
            M = lineax.FunctionLinearOperator(
                functools.partial(apply, state), jax.eval_shape(lambda: b), tag
            )
            solver = lineax.CG(1e-8, 1e-8, stabilise_every=None)
            return lineax.linear_solve(
                lineax.MatrixLinearOperator(A, tag), b, solver, options={"preconditioner": M}
            ).stats["num_steps"]

        A, update = first, jax.jit(update)
        for _ in range(updates):
            A = W @ A @ W.T
            state = update(state, A)
        idle = name in list(contenders)[:2]
        updating = 0.0 if idle else warm_time(functools.partial(update, state, A))[1]
        iterations, solving = warm_time(functools.partial(jax.jit(solve), state, A))
        rows.append(
            {
                "preconditioner": name,
                "update, ms": 1e3 * updating,
                "CG iterations": int(iterations),
                "solve, ms": 1e3 * solving,
            }
        )
    return rows


def learn(
    outcome: Callable[[Array, PRNGKeyArray], Array], start: Array, rate: float, steps: int
) -> tuple[Array, float, float]:
    """Adam on the mean outcome of fresh problems; then the scores before and after on new ones."""

    def mean(parameter: Array, key: PRNGKeyArray, count: int) -> Array:
        return jax.vmap(lambda key: outcome(parameter, key))(jax.random.split(key, count)).mean()

    optimizer = optax.adam(optax.cosine_decay_schedule(rate, steps))

    def step(carry: tuple[Array, Any], key: PRNGKeyArray) -> tuple[tuple[Array, Any], None]:
        updates, state = optimizer.update(jax.grad(mean)(carry[0], key, 16), carry[1])
        return (carry[0] + updates, state), None

    training, unseen = jax.random.split(KEY)
    (learnt, _), _ = lax.scan(
        step, (start, optimizer.init(start)), jax.random.split(training, steps)
    )
    score = jax.jit(lambda parameter: mean(parameter, unseen, 512))
    return learnt, float(score(start)), float(score(learnt))


def learnt_damping(steps: int) -> common.Row:
    """Three Newton steps on 30 noisy examples of 20 features, scored against the truth."""

    def outcome(log_damping: Array, key: PRNGKeyArray) -> Array:
        keys = jax.random.split(key, 4)
        A, truth = (
            jax.random.normal(keys[0], (30, 20)) * jnp.logspace(0, -2, 20),
            jax.random.normal(keys[1], (20,)),
        )
        b = A @ truth + 0.5 * jax.random.normal(keys[2], (30,))
        curvature = sj.optim.gauss_newton(lambda w: A @ w - b)
        optimizer = sj.optim.sketched_newton(
            form=sj.optim.Dense(8), damping=jnp.exp(log_damping), key=keys[3]
        )

        def step(_: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
            w, state = carry
            updates, state = optimizer.update(
                jax.grad(curvature.loss)(w), state, w, curvature=curvature
            )
            return w + updates, state

        return jnp.mean(
            (lax.fori_loop(0, 3, step, (0 * truth, optimizer.init(truth)))[0] - truth) ** 2
        )

    learnt, before, after = learn(outcome, jnp.log(1e-2), 0.2, steps)
    return {
        "learnt": f"damping, 0.01 to {jnp.exp(learnt):.2f}",
        "score": "squared error",
        "before": before,
        "after": after,
    }


def learnt_sketch(steps: int) -> common.Row:
    """One block BFGS step, then five of CG, on 40×40 matrices that share six stiff directions."""
    stiff = jnp.asarray(generated.orthonormal(40, 6))

    def outcome(S: Array, key: PRNGKeyArray) -> Array:
        keys = jax.random.split(key, 3)
        G = jax.random.normal(keys[0], (40, 80)) / 80**0.5
        A = (
            G @ G.T
            + (stiff * 10 ** jax.random.uniform(keys[1], (6,), minval=1, maxval=3)) @ stiff.T
        )
        method, b = sj.BlockBFGS(sj.sketches.Finite([S])), jax.random.normal(keys[2], (40,))
        M = sj.optim.Preconditioner(KEY, A, method, steps=1, x0=jnp.eye(40)).update(A)
        r, p = b, M(b)
        for _ in range(5):  # unrolled: the derivative of JAX's own CG ignores M
            size = r @ M(r)
            r = r - size / (p @ A @ p) * (A @ p)
            p = M(r) + r @ M(r) / size * p
        return jnp.log10(jnp.linalg.norm(r) / jnp.linalg.norm(b))

    _, before, after = learn(
        outcome, jnp.asarray(generated.gaussian(40, 6, seed=5)), 0.1, 4 * steps
    )
    return {
        "learnt": "a 40x6 sketch",
        "score": "residual after 5 CG steps",
        "before": 10**before,
        "after": 10**after,
    }


def main(arguments: list[str] | None = None) -> None:
    options = common.parser(__doc__).parse_args(arguments)
    shrink = 10 if options.quick else 1
    common.report(options.output, "drifting", drifting(1000 // shrink, 200 // shrink))
    common.report(
        options.output, "learning", [learnt_damping(50 // shrink), learnt_sketch(50 // shrink)]
    )


if __name__ == "__main__":
    main()
