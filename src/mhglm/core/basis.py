"""Survey the rows once, and choose coordinates in which the columns are orthonormal.

The estimates do not depend on these coordinates, so no derivative passes through them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from . import compilation
from .algebra import dot, epsilon, identity
from .engines import Engine
from .factorizations import inverse_root, is_degenerate, lower_inverse, qr_upper, upper_inverse
from .family import Family
from .status import Status, first_of
from .structure import Structure
from .tiles import Rows, Shard, combine_columns, combine_lower, stored, sum_into, total_products


class Survey(NamedTuple):
    gram: Float[Array, "width width+1"]  # the last column holds the products with the response
    weight: Array
    curvature: Array  # the working weights at the rows' own responses
    constant: Array  # of the log-likelihood
    nobs: Array
    rejected: Array
    groups: Int[Array, " levels"]  # those with rows


class Basis(NamedTuple):
    transform: Float[Array, "width width"]  # from stored to whitened columns; lower triangular
    fixed: Float[Array, "width p"]  # from working to whitened coefficients; the working columns are orthonormal
    random: Float[Array, "random_width q"]  # the same for each block of each level, side by side
    random_left: Float[Array, "q random_width"]  # each block's left inverse
    fixed_back: Float[Array, "p p"]  # from working coefficients to the user's
    random_back: Float[Array, "q q"]
    origin: Float[Array, " p"]  # a linear model is fitted to its least-squares residuals


class Setting(NamedTuple):
    """What every kernel and step of one fit shares."""

    structure: Structure
    family: Family
    basis: Basis
    survey: Survey
    status: Array

    @property
    def dtype(self) -> np.dtype:
        return self.basis.transform.dtype

    @property
    def nobs(self) -> Array:
        return jnp.maximum(self.survey.nobs, 1).astype(self.dtype)

    @property
    def row_information(self) -> Array:
        """About what one row tells of the linear predictor at unit dispersion: the scale of the covariance."""
        if not self.family.has_dispersion:
            return jnp.ones((), self.dtype)
        return jax.lax.stop_gradient(jnp.where(self.survey.curvature > 0, self.survey.curvature / self.nobs, 1))

    @property
    def tolerance(self) -> Array:
        """In standard errors: near the limit of precision for small data, and 1e-2 from a million rows."""
        floor = 1e-9 if self.dtype == np.float64 else 2e-4
        return jnp.maximum(jnp.minimum(1e-16 * self.nobs ** (7 / 3), 1e-2), floor)


def _rows(shard: Shard, transform: Array | None, family: Family) -> Rows:
    weights = shard.weights
    if weights is None:
        weights = (jnp.arange(shard.y.shape[1]) < shard.fill[:, None]).astype(shard.y.dtype)
    offset = jnp.zeros((), shard.y.dtype) if shard.offset is None else shard.offset
    y = jnp.where(family.accepts(shard.y), shard.y, 1)
    return Rows(
        shard.columns if transform is None else combine_lower(transform, shard.columns), y, weights, offset, shard.tree
    )


class Whitened(NamedTuple):
    """A shard whose columns are whitened already."""

    shard: Shard


@compilation.kernel
def whiten(shard: Shard | Whitened, setting: Setting) -> Rows:
    if isinstance(shard, Whitened):
        return _rows(shard.shard, None, setting.family)
    rows = _rows(shard, setting.basis.transform, setting.family)
    if not setting.family.is_linear:
        return rows
    residual = rows.y - rows.offset - fixed_part(rows, setting.basis.origin, setting)
    return rows._replace(y=residual, offset=jnp.zeros((), residual.dtype))


def fixed_part(rows: Rows, fixed: Array, setting: Setting) -> Array:
    return stored(lambda: combine_columns(dot(setting.basis.fixed, fixed)[None], rows.columns)[0], rows.tree)


def count_groups(live_rows: Array, shard: Shard | Rows) -> Array:
    tree, counts = shard.tree, []
    for index, codes in zip((tree.owner, *tree.parents[::-1]), tree.codes[::-1], strict=True):
        live_rows = sum_into(live_rows, index, len(codes))
        counts.insert(0, jnp.sum(live_rows > 0, dtype=jnp.int32))
    return jnp.stack(counts)


def _survey(shard: Shard, transform: Array | None, structure: Structure, family: Family) -> tuple[None, Survey]:
    rows = _rows(shard, transform, family)
    scale = jnp.ones_like(rows.y) if shard.weights is None else rows.weights  # Padding has columns of 0.
    gram = total_products(rows.columns, scale, scale * (rows.y - rows.offset), rows.y.dtype)
    curvature = constant = jnp.zeros((), gram.dtype)
    weights = rows.safe_weights if structure.weighted else jnp.ones_like(rows.y)
    if family.has_dispersion:
        eta = family.functions.of_mean(family.start_mean(rows.y, weights))
        curvature = rows.total(rows.weights * family.information(eta))
    single_trials = family.name == "binomial" and not structure.weighted
    if family.has_likelihood and not family.estimates_shape and not single_trials:
        constant = rows.total(family.constant(rows.y, weights))
    live = shard.fill if shard.weights is None else jnp.sum(rows.live, axis=1, dtype=jnp.int32)
    rejected = jnp.sum(rows.live & ~family.accepts(shard.y), dtype=jnp.int32)
    nobs = jnp.sum(live, dtype=jax.dtypes.canonicalize_dtype(np.int64))
    return None, Survey(gram, jnp.sum(rows.weights), curvature, constant, nobs, rejected, count_groups(live, shard))


def _orthonormalize(gram: Array, floors: Array, weak_sizes: Array) -> tuple[Array, Array]:
    """Gram-Schmidt from a Gram matrix. Returns the transform, and what each column adds to those before.

    A column that adds less than its floor is scaled as if it added its entry of `weak_sizes`.
    """

    def step(kept: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        overlap = dot(kept, gram[j])
        added = gram[j, j] - dot(overlap, overlap)
        weak = ~(added > floors[j])
        size = jnp.where(weak, weak_sizes[j], added)
        row = (identity(gram)[j] - dot(overlap, kept)) * jax.lax.rsqrt(jnp.where(size > 0, size, 1))
        return kept.at[j].set(jnp.where(weak, 0, row)), (row, added)

    return jax.lax.scan(step, jnp.zeros_like(gram), jnp.arange(len(gram)))[1]


@compilation.step
def _settle(
    survey: Survey, earlier: Array, norms: Array, structure: Structure, family: Family, status: Array
) -> tuple[Setting, Array, Array]:
    """The setting from a survey of the columns as `earlier` transforms them, and whether to survey again.

    `norms` holds the stored columns' mean squares, or -1 in the first round.
    """
    width, eps = len(earlier), epsilon(earlier)
    products = jax.lax.stop_gradient(survey.gram / jnp.maximum(survey.weight, jnp.finfo(earlier.dtype).tiny))
    overflow = ~jnp.all(jnp.isfinite(products))
    products = jnp.where(overflow, 0, products)
    gram, last = products[:, :width], norms[0] >= 0
    norms = jnp.where(last, norms, jnp.diagonal(gram))
    # Rounding leaves a dependent column this large in the rows, and larger in a Gram matrix.
    in_rows = jnp.where(last, (eps**0.75 * 2) ** 2 * dot(earlier**2, norms), 0)
    floors = jnp.maximum(in_rows, 32 * eps * jnp.diagonal(gram))
    # What is left of a weak column is magnified for a second look. After that it stays as small as it is.
    update, added = _orthonormalize(gram, floors, jnp.where(last, norms * jnp.diagonal(earlier) ** 2, floors))
    transform = dot(update, earlier)
    back_to_stored = lower_inverse(transform)

    # One QR serves the fixed columns and every block of random ones.
    chosen = np.concatenate([structure.fixed, *structure.random]).astype(int)
    block = np.concatenate([np.zeros(len(structure.fixed), int), 1 + structure.block_of])
    apart = back_to_stored[chosen].T * (block == np.arange(block.max() + 1)[:, None, None])
    upper = qr_upper(jnp.pad(apart.reshape(-1, len(block)), ((0, len(block)), (0, 0))))
    repeated = jnp.abs(jnp.diagonal(upper)) <= 4 * eps * jnp.max(jnp.abs(upper), axis=0)
    upper = (upper + jnp.diag(repeated)) * (block[:, None] == block)
    back = upper_inverse(upper)
    working, p = dot(back_to_stored[chosen].T, back), len(structure.fixed)

    projected = dot(working.T, update)
    within = dot(dot(projected, gram), projected.T) * (block[:, None] == block)
    floor, ones = 100 * eps**0.75, jnp.ones(len(block), gram.dtype)
    collinear = is_degenerate(within[:p, :p], ones[:p], floor)
    confounded = is_degenerate(within[p:, p:], ones[p:], floor)
    # A column of x that depends on z has a whitened direction with no rows behind it, which the QR has counted.
    within = jnp.where(collinear | confounded, jnp.diag(ones), within)
    rescale = inverse_root(within)
    left = dot(dot(rescale, within), working.T)
    working, back = dot(working, rescale.T), dot(back, rescale.T)
    origin = dot(dot(working[:, :p].T, update), products[:, width]) * family.is_linear
    split = structure.random_width
    basis = Basis(transform, working[:, :p], working[:split, p:], left[p:, :split], back[:p, :p], back[p:, p:], origin)
    problems = {
        Status.NON_FINITE_INPUT: overflow,
        Status.RESPONSE_OUT_OF_RANGE: survey.rejected > 0,
        Status.TOO_FEW_GROUPS: survey.groups[0] < 2,
        Status.FIXED_UNIDENTIFIED: collinear,
        Status.COVARIANCE_UNIDENTIFIED: confounded,
    }
    again = ~last & jnp.any(added <= eps**0.25 * norms)
    return Setting(structure, family, basis, survey, jnp.maximum(status, first_of(problems))), norms, again


def settle(engine: Engine, structure: Structure, family: Family, status: Array, dtype: np.dtype) -> Setting:
    """A Gram matrix squares the condition number, so ill-conditioned columns get a second round."""

    def survey_with(transform: Array | None, norms: Any) -> tuple[Setting, Array, Array]:
        _, survey = engine.map(_survey, [engine.shards], transform, structure, family)
        earlier: Any = np.eye(structure.width, dtype=dtype) if transform is None else transform
        return _settle(survey, earlier, norms, structure, family, status)

    first, norms, again = survey_with(None, np.full(structure.width, -1, dtype))
    return engine.when(again, lambda: survey_with(first.basis.transform, norms)[0], first)
