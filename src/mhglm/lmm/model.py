"""The model in working coordinates, in which the columns are orthonormal. The symbols are docs/mathematics.md's."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mhglm.data.structure import Structure
from mhglm.families.base import Family

# The default tolerance, in standard errors, is _TOLERANCE_SCALE·N^(7/3) between these bounds. Small fits are then
# exact to many digits, which costs them little, and a million rows stop at a hundredth of a standard error.
_TOLERANCE_SCALE, _LOOSEST = 1e-16, 1e-2
_TIGHTEST = {"float64": 1e-9, "float32": 2e-4}  # Rounding makes steps nearly this long.


class DataTotals(NamedTuple):
    """Sums over all rows that depend on no parameter."""

    gram: Float[Array, "width width+1"]  # the last column holds the products with the response
    weight: Array
    curvature: Array  # the working weights at the rows' own responses
    constant: Array  # of the log-likelihood
    nobs: Array
    rejected: Array  # responses outside the family's range
    groups: Int[Array, " levels"]  # those with rows


class Basis(NamedTuple):
    """The stored columns are whitened together. The working columns of X, and of each block of Z, combine those."""

    transform: Float[Array, "width width"]  # from stored to whitened columns; lower triangular
    fixed: Float[Array, "width p"]  # from working to whitened coefficients
    random: Float[Array, "random_width q"]  # the same for each block of each level, side by side
    random_left: Float[Array, "q random_width"]  # each block's left inverse
    fixed_back: Float[Array, "p p"]  # from working coefficients to the user's
    random_back: Float[Array, "q q"]
    origin: Float[Array, " p"]  # a linear model is fitted to its least-squares residuals
    condition: Float[Array, ""]  # how much whitening magnifies the rounding of a row


class Parameters(NamedTuple):
    fixed: Float[Array, " p"]  # β
    cov: Float[Array, " k"]  # σ, the free entries of Σ / φ
    log_dispersion: Array  # log φ
    theta: Float[Array, " t"]  # θ, the family's own
    fixed_root: Float[Array, "p p"] | None = None  # under REML, a root of Ω⁻¹

    def as_vector(self) -> Array:
        """All but REML's root, which only follows the covariance."""
        return jnp.concatenate([self.fixed, self.cov, self.log_dispersion[None], self.theta])

    def towards(self, other: "Parameters", share: Array) -> "Parameters":
        return jax.tree.map(lambda start, end: start + share * (end - start), self, other)


class WorkingModel(eqx.Module):
    """What every shard and step of one fit shares."""

    structure: Structure = eqx.field(static=True)
    family: Family = eqx.field(static=True)
    basis: Basis
    totals: DataTotals
    status: Array  # of the input

    @property
    def dtype(self) -> np.dtype:
        return self.basis.transform.dtype

    @property
    def nobs(self) -> Array:
        """N, as a float that is safe to divide by."""
        return jnp.maximum(self.totals.nobs, 1).astype(self.dtype)

    @property
    def num_groups(self) -> Float[Array, " levels"]:
        """M at each level, likewise."""
        return jnp.maximum(self.totals.groups, 1).astype(self.dtype)

    @property
    def row_information(self) -> Array:
        """About what one row tells of the linear predictor at unit dispersion: the scale of the covariance."""
        if not self.family.has_dispersion:
            return jnp.ones((), self.dtype)
        return jax.lax.stop_gradient(jnp.where(self.totals.curvature > 0, self.totals.curvature / self.nobs, 1))

    @property
    def tolerance(self) -> Array:
        return jnp.clip(_TOLERANCE_SCALE * self.nobs ** (7 / 3), _TIGHTEST[self.dtype.name], _LOOSEST)

    @property
    def origin_square(self) -> Array:
        """The sum of squares that `basis.origin` took from the response, and so the size of its rounding."""
        return jnp.sum(self.basis.origin**2) * self.totals.weight
