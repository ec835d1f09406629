"""Two ways to invert I + F, each of which knows the inverse in its own way."""

import abc
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.errors import InputError
from mhglm.linalg import conjugate_gradients as cg
from mhglm.linalg.dense import dot, epsilon, identity, symmetric
from mhglm.linalg.factorizations import factor_and_inverse, positive_inverse_sqrt
from mhglm.lmm.crossed.elimination import (
    Blocks,
    Eliminated,
    Prior,
    Views,
    by_factor,
    collect,
    identities,
    off_diagonal,
    outer,
    pulled,
    row_products,
    scaled_columns,
    stacked,
    times,
    turned,
)
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine, Local, Traced
from mhglm.runtime.host import machine_memory
from mhglm.runtime.segments import take
from mhglm.runtime.tracing import Static, host_or_traced, keeping_its_rule


class Schur(NamedTuple):
    """I + F, in the shards' hands."""

    engine: Engine
    local: Sequence[Local]  # their `Views`, and what is `Eliminated`
    blocks: list[Blocks]  # of the other factors
    priors: list[Prior]  # likewise

    @property
    def roots(self) -> list[Array]:
        return [own.root for own in self.blocks]

    def off_diagonal(self, vectors: Float[Array, "K r"]) -> Array:
        return self.engine.map(off_diagonal, self.local, vectors, self.roots)[1]


class Covariance(eqx.Module):
    """(I + F)⁻¹, the covariance of the other factors' v. A group's *excess* is the covariance of its v, less I."""

    @abc.abstractmethod
    def excess(self, roots: list[Array]) -> list[Float[Array, "m q q"]]:
        """Of the other factors' groups."""

    @abc.abstractmethod
    def spread(self, views: Views, kept: Eliminated, roots: list[Array]) -> tuple[Array, Array]:
        """For a shard: the excess of the primary groups, and what the other factors add to each row's variance."""


class Inverted(NamedTuple):
    solution: Float[Array, "K r"]  # (I + F)⁻¹b
    explained: Float[Array, "r r"]  # b'(I + F)⁻¹b
    covariance: Covariance
    logdet: Array  # of I + F; the iterative solver has only its derivative, until the end
    warm: Array | None  # for the next solve to start from


class Inverter(eqx.Module):
    @abc.abstractmethod
    def cold(self, size: int, columns: int, dtype: Any) -> Array | None:
        """`warm`, for the first solve."""

    @abc.abstractmethod
    def invert(self, schur: Schur, right: Array, warm: Array | None, squares: Array, tolerance: Array) -> Inverted:
        """Each column's solution may be off by the tolerance times the root of its entry of `squares`."""

    @abc.abstractmethod
    def project(self, schur: Schur, covariance: Any, right: Array, total: Array) -> Float[Array, "K r"]:
        """(I + F)⁻¹b, closely enough for a few digits of `total` - b'(I + F)⁻¹b, and linear in b's columns."""


# The direct solver: I + F as a dense matrix, and its Cholesky factor R. It is exact.

_COLUMNS_AT_ONCE = 32  # so that no array has a row for each row of the data and a column for each effect
_VALUES_AT_ONCE = 1 << 19  # unless it is as small as this
_MATRICES = 8  # of K x K, at the peak of a pass


class FullCovariance(Covariance):
    root: Float[Array, "K K"]  # X = R⁻ᵀ
    image: Float[Array, "K K"]  # F X = R - X

    def excess(self, roots: list[Array]) -> list[Array]:
        """(I + F)⁻¹ - I = F (I + F)⁻¹F - F, so on the diagonal it is a sum of squares."""
        return [outer(part, part) for part in by_factor(self.image, identities(roots))]

    def spread(self, views: Views, kept: Eliminated, roots: list[Array]) -> tuple[Array, Array]:
        def of_columns(columns: Array) -> tuple[Array, Array]:
            effects = by_factor(columns, roots)
            primary = pulled(views, kept, effects)
            return outer(primary, primary), row_products(views.by[0], [times(kept.blocks.root, primary), *effects])

        return _summed(of_columns, _in_parts(self.root, views))


class Direct(Inverter):
    def cold(self, size: int, columns: int, dtype: Any) -> None:
        return None

    def invert(self, schur: Schur, right: Array, warm: Array | None, squares: Array, tolerance: Array) -> Inverted:
        return _factorize(schur.engine.map(_dense, schur.local, schur.roots)[1], right)

    def project(self, schur: Schur, covariance: FullCovariance, right: Array, total: Array) -> Array:
        return _solve(covariance.root, right)


def require_room(size: int, dtype: np.dtype) -> None:
    if (needed := _MATRICES * size**2 * dtype.itemsize) > (memory := machine_memory()):
        raise InputError(
            f"The model is too large for the direct solver: {size:,} effects outside the largest factor need "
            f"{needed / 1e9:,.1f} GB of memory, and this machine has {memory / 1e9:,.1f} GB. Leave out `solver`."
        )


def _in_parts(matrix: Float[Array, "K K"], views: Views) -> Float[Array, "parts K columns"]:
    size = len(matrix)
    parts = -(-size // max(_COLUMNS_AT_ONCE, _VALUES_AT_ONCE // views.cells[0].size))
    return jnp.swapaxes(jnp.pad(matrix, ((0, 0), (0, -size % parts))).reshape(size, parts, -1), 0, 1)


def _summed(function: Callable[[Array], Any], parts: Array) -> Any:
    if len(parts) == 1:
        return function(parts[0])
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, parts[0]))
    each = jax.checkpoint(function)
    return jax.lax.scan(lambda sums, part: (jax.tree.map(jnp.add, sums, each(part)), None), zeros, parts)[0]


def _dense(views: Views, kept: Eliminated, roots: list[Array]) -> tuple[None, Float[Array, "K K"]]:
    """This shard's part of F, from its products with the identity's columns."""
    size = sum(root[..., 0].size for root in roots)
    parts = _in_parts(jnp.eye(size, dtype=roots[0].dtype), views)

    def rows_of(columns: Array) -> Array:
        return off_diagonal(views, kept, columns, roots)[1].T

    if len(parts) == 1:
        return None, rows_of(parts[0])
    return None, jax.lax.map(jax.checkpoint(rows_of), parts).reshape(-1, size)[:size]


@compilation.jit_heavy
def _factorize(matrix: Float[Array, "K K"], right: Array) -> Inverted:
    lower, inverse = factor_and_inverse(identity(matrix) + matrix)
    half, logdet = dot(inverse, right), 2 * jnp.sum(jnp.log(jnp.diagonal(lower)))
    covariance = FullCovariance(inverse.T, lower - inverse.T)
    return Inverted(dot(covariance.root, half), dot(half.T, half), covariance, logdet, None)


@compilation.jit_heavy
def _solve(root: Array, right: Array) -> Array:
    return dot(root, dot(right.T, root).T)


# The iterative solver, in time linear in the rows: conjugate gradients for the means, and probes for the variances.
#
# The probes e have E[e e'] = I. Each effect has a sign in just one of them, so only effects that share a probe add
# noise. With δ = (I + F)⁻¹e - e, which solves (I + F) δ = -F e:
#
#     (I + F)⁻¹ - I = E[δ e']        its diagonal blocks = -E[δ (F e)']
#
# Both are exact to first order in F. The signs are fixed and go by the levels' codes, so the fit is reproducible, and
# does not depend on the order of the rows or on how they are shared out.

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
        solution, residual = _by_gradients(schur, both, start, goal)
        return _inverted(both, solution, residual, probes, image, schur.blocks)

    def project(self, schur: Schur, covariance: Any, right: Array, total: Array) -> Array:
        return _galerkin(right, *_by_gradients(schur, right, None, _rough_goal(total)))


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


def _by_gradients(schur: Schur, right: Array, start: Array | None, goal: cg.Goal) -> tuple[Array, Array]:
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
