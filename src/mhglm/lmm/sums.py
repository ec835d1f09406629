"""The sums over groups that a solver gives, and the fixed effects that follow from them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from mhglm.data.padding import filled, masked
from mhglm.data.structure import Structure
from mhglm.families.traits import Traits
from mhglm.linalg.dense import dot, einsum, epsilon, with_ridge
from mhglm.linalg.factorizations import inverse_root, is_degenerate
from mhglm.lmm.model import LinearModel

# The information has no digits below _FLAT·ε^¾ of its diagonal, or of _SMALL_DIAGONAL·ε^¼ times the largest there.
_FLAT, _SMALL_DIAGONAL = 20, 1e-3
RESIDUAL_ROUNDING = 16  # times ε and the size of the response: residuals no larger mean an exact fit


class MomentSums(NamedTuple):
    """With V the marginal covariance of the rows over φ, and E_k its derivative by covariance parameter k.

    The parameters are in the `Coordinates` at the covariance where the sums were taken.
    """

    total: Float[Array, "width+1 width+1"]  # products in V⁻¹ of the columns and, last, the working response
    logdet: Array  # log det V, less the rows' own part
    square: Float[Array, " k"]  # r' V⁻¹ E_k V⁻¹ r for the residual r: the paper's Â
    restriction: Float[Array, " k"]  # the same, summed over the columns that REML adds
    trace: Float[Array, " k"]  # tr(V⁻¹ E_k)
    information: Float[Array, "k k"]  # tr(V⁻¹ E_k V⁻¹ E_l): the paper's Ω₂

    def profiled(self, nobs: Array, traits: Traits) -> Array:
        """The `information` that is left if the dispersion is unknown."""
        if not traits.estimates_dispersion:
            return self.information
        return self.information - jnp.outer(self.trace, self.trace) / nobs


class FixedFit(NamedTuple):
    fixed: Float[Array, " p"]  # β
    omega: Float[Array, "p p"]  # Ω, with any ridge
    root: Float[Array, "p p"]  # root·root' = Ω⁻¹
    logdet: Array  # of Ω


def normal_equations(total: Array, model: LinearModel) -> tuple[Array, Array]:
    """Ω = X' V⁻¹ X, and X' V⁻¹ y."""
    projected = dot(model.basis.fixed.T, total[:-1])
    return filled(dot(projected[:, :-1], model.basis.fixed), model.used.fixed), projected[:, -1]


def solve_fixed(total: Array, model: LinearModel, ridge: Any = 0) -> FixedFit:
    """Generalised least squares: β = (Ω + ridge·I)⁻¹ X' V⁻¹ y."""
    omega, right = normal_equations(total, model)
    omega = with_ridge(omega, ridge)
    root = inverse_root(omega)
    logdet = -2 * jnp.sum(masked(jnp.log(jnp.diagonal(root)), model.used.fixed))
    return FixedFit(dot(dot(root, right), root), omega, root.T, logdet)


def residuals(fixed: Array, others: Array | None, model: LinearModel) -> Array:
    """Combinations of the columns and the response: y - Xβ, then X times each column of `others`."""
    first = jnp.concatenate([-dot(model.basis.fixed, fixed), jnp.ones(1, fixed.dtype)])[:, None]
    if others is None:
        return first
    return jnp.concatenate([first, jnp.pad(dot(model.basis.fixed, others), ((0, 1), (0, 0)))], axis=1)


def residual_square(total: Array, fixed: Array, model: LinearModel) -> Array:
    """r' V⁻¹ r for r = y - Xβ."""
    combination = residuals(fixed, None, model)[:, 0]
    return dot(combination, dot(total, combination))


def directions(axes: Float[Array, "random_width q"], structure: Structure) -> Array:
    """∂Σ/∂σ_k in whitened columns, for the parameters σ of a covariance along these axes."""
    return einsum("ai,kij,bj->kab", axes, structure.units(axes.dtype), axes)


def is_unidentified(information: Array, scale: Array | None = None) -> Array:
    """Whether some direction of the covariance parameters has no information beyond rounding."""
    scale = jnp.diagonal(information) if scale is None else scale
    eps = epsilon(scale)
    return is_degenerate(information, scale + _SMALL_DIAGONAL * jnp.max(scale) * eps**0.25, _FLAT * eps**0.75)
