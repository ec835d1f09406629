"""The iterative solver, in time linear in the rows: conjugate gradients for the means, and probes for the variances.

The probes e have E[e e'] = I. Each effect has a sign in just one of them, so only effects that share a probe add
noise. With δ = (I + F)⁻¹e - e, which solves (I + F) δ = -F e:

    (I + F)⁻¹ - I = E[δ e']        its diagonal blocks = -E[δ (F e)']

Both are exact to first order in F. The signs are fixed and go by the levels' codes, so the fit is reproducible, and
does not depend on the order of the rows or on how they are shared out.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.linalg import conjugate_gradients as cg
from mhglm.linalg.dense import dot, epsilon, symmetric
from mhglm.linalg.factorizations import positive_inverse_sqrt
from mhglm.lmm.crossed.blocks import Blocks, Prior, by_factor, identities, outer, stacked, times, turned
from mhglm.lmm.crossed.elimination import Eliminated, pulled, scaled_columns
from mhglm.lmm.crossed.inverse import Covariance, Inverted, Inverter, Schur
from mhglm.lmm.crossed.views import Views, collect, row_products
from mhglm.runtime import compilation
from mhglm.runtime.engines import Traced
from mhglm.runtime.segments import take
from mhglm.runtime.tracing import Static, host_or_traced, keeping_its_rule

_FEW_DIGITS = 1e-3  # of the information, which sets only the length of a step, and the covariance's standard errors
_ROUGH_TERMS = (
    48  # The errors of the probes' terms of log det add up, so more than so many are each found more closely.
)
_LOG_SHIFTS = np.arange(-20.0, 10)  # The trapezoidal rule in log t is then good to 1e-8, for eigenvalues over 1e-6.


class ProbedCovariance(Covariance):
    probes: Float[Array, "K r"]  # e, so scaled that an expectation is the sum over the columns
    image: Float[Array, "K r"]  # F e
    deviation: Float[Array, "K r"]  # δ

    def excess(self, roots: list[Array]) -> list[Array]:
        return [outer(left, right) for left, right in self.excess_terms(roots)]

    def excess_terms(self, roots: list[Array]) -> list[tuple[Array, Array]]:
        left, right = (by_factor(part, identities(roots)) for part in (-self.deviation, self.image))
        return list(zip(left, right, strict=True))

    def primary_terms(self, views: Views, kept: Eliminated, roots: list[Array]) -> tuple[Array, Array]:
        """The part of the primary groups' excess that the probes give is the product of these."""
        left, right = (pulled(views, kept, by_factor(part, roots)) for part in (self.deviation, self.probes))
        return left, right

    def spread(self, views: Views, kept: Eliminated, roots: list[Array]) -> tuple[Array, Array]:
        """As if the others' v were independent, which the cells give exactly; and then the probes' correction."""
        own, scaled = views.by[0], scaled_columns(views, kept.blocks)
        shared, square = jnp.zeros_like(scaled), jnp.zeros_like(kept.tau[0])
        for z, codes, cell, root in zip(own.random[1:], own.codes[1:], kept.cells, roots, strict=True):
            assert codes is not None
            other = times(turned(take(root, codes)), z[..., None])
            shared += times(cell, times(take(root, codes), other))[..., 0]
            square += jnp.sum(other**2, axis=(-2, -1))
        excess = times(turned(kept.blocks.root), collect(own, 0, kept.tau[0][..., None] * shared, len(views.groups)))
        through = times(scaled[..., None, :], take(excess, own.owner)[:, None])[..., 0, :]
        variance = square + jnp.sum(scaled * (through - 2 * shared), axis=-1)

        terms = self.primary_terms(views, kept, roots)
        left, right = (
            [times(kept.blocks.root, primary), *by_factor(others, roots)]
            for primary, others in zip(terms, (self.deviation, self.probes), strict=True)
        )
        return excess + outer(*terms), jnp.maximum(variance + row_products(own, left, right), 0)


class _Start(NamedTuple):
    right: Array
    start: Array
    goal: cg.Goal


class Iterative(Inverter):
    probes: int = eqx.field(static=True)

    def cold(self, size: int, columns: int, dtype: Any) -> Any:
        return np.zeros((size, columns + self.probes), dtype)

    def invert(self, schur: Schur, right: Array, warm: Array | None, squares: Array, tolerance: Array) -> Inverted:
        probes = _draw_probes(schur, self.probes, seed=0)
        image = schur.off_diagonal(probes)
        both, start, goal = _start(right, image, warm, schur.roots, squares, tolerance)
        solution, residual = _solve(schur, both, start, goal)
        return _inverted(both, solution, residual, probes, image, schur.blocks)

    def project(self, schur: Schur, covariance: Any, right: Array, total: Array) -> Array:
        return _galerkin(right, *_solve(schur, right, None, _rough_goal(total)))


def _draw_probes(schur: Schur, count: int, seed: int) -> Array:
    size = sum(math.prod(root.shape[:2]) for root in schur.roots)
    signs = np.random.RandomState(seed).randint(0, 2, size, np.int8)  # NumPy keeps this stream for good.
    return _probes(signs, schur.blocks, schur.priors, Static(count))


@compilation.jit_heavy
def _probes(signs: Any, blocks: list[Blocks], priors: list[Prior], count: Static) -> Array:
    """They are turned with the eigenvectors, whose signs are arbitrary, so that Y e moves smoothly with Σ."""
    places, dtype = jnp.arange(len(signs), dtype=jnp.int32), priors[0].root.dtype
    chosen = places[:, None] % count.value == jnp.arange(count.value, dtype=jnp.int32)[None]
    turns = [jnp.broadcast_to(prior.eigenvectors.T, own.root.shape) for prior, own in zip(priors, blocks, strict=True)]
    return stacked(by_factor(jnp.where(chosen, (2 * signs - 1).astype(dtype)[:, None], 0), turns))


@compilation.jit_heavy
def _start(right: Array, image: Array, warm: Any, roots: list[Array], squares: Array, tolerance: Array) -> _Start:
    """`warm` is Y⁻ᵀv, the pull on each group from all else, which moves less with Σ than v or u do."""
    goal = cg.Goal(tolerance**2 * jnp.concatenate([squares, jnp.ones(image.shape[1], image.dtype)]))
    return _Start(jnp.concatenate([right, -image], axis=1), stacked(by_factor(warm, list(map(turned, roots)))), goal)


@compilation.jit_light
def _rough_goal(total: Array) -> cg.Goal:
    return cg.Goal(epsilon(total) * jnp.abs(jnp.diagonal(total)), _FEW_DIGITS, jnp.diagonal(total))


@compilation.jit_heavy
def _inverted(
    right: Array, solution: Array, residual: Array, probes: Array, image: Array, blocks: list[Blocks]
) -> Inverted:
    """b'x + x'r has an error of the second order. A last plain step mends effects too small to hold up the solve."""
    count = right.shape[1] - probes.shape[1]
    explained = dot((right + residual)[:, :count].T, solution[:, :count])
    solution += residual
    warm = jax.lax.stop_gradient(stacked(by_factor(solution, [own.inverse_root for own in blocks])))
    covariance = ProbedCovariance(probes, image, solution[:, count:])
    return Inverted(solution[:, :count], symmetric(explained), covariance, _logdet_change(covariance), warm)


@jax.custom_jvp
def _logdet_change(covariance: ProbedCovariance) -> Array:
    """Zero, with the derivative of log det(I + F), which is E[δ'dF e]."""
    return jnp.zeros((), covariance.image.dtype)


@_logdet_change.defjvp
def _(primals: tuple[ProbedCovariance], tangents: tuple[ProbedCovariance]) -> tuple[Array, Array]:
    return keeping_its_rule(_logdet_change)(*primals), jnp.sum(primals[0].deviation * tangents[0].image)


@compilation.jit_heavy
def _galerkin(right: Array, solution: Array, residual: Array) -> Array:
    """The best solution among all that the columns found. Columns that are dependent then stay so."""
    gram = symmetric(dot(solution.T, right - residual))
    scale = jax.lax.stop_gradient(jax.lax.rsqrt(jnp.where(jnp.diagonal(gram) > 0, jnp.diagonal(gram), jnp.inf)))
    basis = dot(solution * scale[None], positive_inverse_sqrt(gram * scale[None] * scale[:, None]))
    return dot(basis, dot(basis.T, right))


@compilation.jit_heavy
def _step(state: cg.State, image: Array) -> cg.State:
    return cg.step(state, state.direction + image)


@compilation.jit_heavy
def _residual(right: Array, start: Array, image: Array) -> Array:
    return right - start - image


@compilation.jit_heavy
def _found(state: cg.State) -> tuple[Array, Array]:
    return cg.solution_of(state), state.residual


def _iterate(schur: Schur, times_f: Callable[[Array], Array], start: cg.State) -> cg.State:
    def step(state: cg.State) -> cg.State:
        return _step(state, times_f(state.direction))

    return schur.engine.loop(lambda state: host_or_traced(state.running), step, start)


def _constant(schur: Schur) -> Schur:
    return Schur(schur.engine, *schur.engine.constant(schur[1:]))


def _solve(schur: Schur, right: Array, start: Array | None, goal: cg.Goal) -> tuple[Array, Array]:
    """The solution and its residual."""
    held, (known, start, goal) = _constant(schur), schur.engine.constant((right, start, goal))
    state = cg.init(start, known if start is None else _residual(known, start, held.off_diagonal(start)), goal, None)
    solution, residual = _found(_iterate(held, held.off_diagonal, state))
    if not isinstance(schur.engine, Traced):
        return solution, residual
    # The derivative is (I + F)⁻¹ times that of the residual. As a value this solves for zeros, and takes no step.
    moved = right - schur.off_diagonal(solution)
    solve = partial(_solve_closely, held)
    change = jax.lax.custom_linear_solve(
        lambda v: v + schur.off_diagonal(v), moved - jax.lax.stop_gradient(moved), solve, symmetric=True
    )
    return solution + change, residual


def _solve_closely(schur: Schur, operator: Callable[[Array], Array], right: Array) -> Array:
    size = jnp.max(jnp.abs(right), axis=0, keepdims=True)
    right = right / jnp.where(size > 0, size, 1)
    state = cg.init(None, right, cg.Goal(epsilon(right) ** 1.75 * jnp.sum(right**2, axis=0)), None)
    return size * cg.solution_of(_iterate(schur, lambda v: operator(v) - v, state))


def probe_again(schur: Schur, count: int, tolerance: Array) -> tuple[ProbedCovariance, Float[Array, " r"]]:
    """With other signs and no derivative; and each probe's term of log det(I + F), by Lanczos's quadrature.

    F has no trace, so that is the trace of log(I + F) - F = -∫ F (I + F + t I)⁻¹F / (1 + t)² dt. The error of a term
    is under the square of its residual, and so of the tolerance.
    """
    schur = _constant(schur)
    probes = _draw_probes(schur, count, seed=1)
    image = schur.off_diagonal(probes)
    start = cg.init(None, image, _logdet_goal(tolerance, np.float32(count)), np.exp(_LOG_SHIFTS).astype(image.dtype))
    deviation, terms = _integrated(_iterate(schur, schur.off_diagonal, start))
    return ProbedCovariance(probes, image, deviation), terms


@compilation.jit_light
def _logdet_goal(tolerance: Array, count: Any) -> cg.Goal:
    return cg.Goal(tolerance**2 * jnp.minimum(_ROUGH_TERMS / count, 1).astype(tolerance.dtype))


@compilation.jit_light
def _integrated(state: cg.State) -> tuple[Array, Array]:
    assert state.shifted is not None
    shifts = state.shifted.shifts
    terms = -jnp.sum(state.shifted.forms * shifts / (1 + shifts) ** 2, axis=0)
    return -cg.solution_of(state), jnp.where(state.steps > cg.MOST_STEPS, jnp.nan, terms)
