"""Choose working coordinates in which the columns are orthonormal.

The estimates do not depend on these coordinates, so no derivative passes through them.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mhglm.data.padding import Used
from mhglm.data.products import all_products, combine_lower, total_products
from mhglm.data.structure import Structure
from mhglm.data.tiles import Shard, Tree, sum_into
from mhglm.errors import Status, worst_status
from mhglm.families.base import Family
from mhglm.families.names import is_categorical
from mhglm.linalg.dense import apply, diagonal, dot, epsilon, identity, inner, with_ridge
from mhglm.linalg.factorizations import inverse_root, is_degenerate, lower_inverse, qr_upper, upper_inverse
from mhglm.lmm.model import Basis, DataTotals, LinearModel, WorkingModel, rows_of
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine, Local, Traced
from mhglm.runtime.fusion import short_scan
from mhglm.runtime.programs.revisions import revision_of
from mhglm.runtime.tracing import Static, host_or_traced

# What rounding can leave of a dependent column, over the column's own size:
_ROW_ROUNDING = 2  # times ε^¾ of its length, in the rows
_GRAM_ROUNDING = 32  # times ε of its square, in a Gram matrix
_QR_ROUNDING = 4  # times ε of its length, in a triangular factor
_COLLINEAR = 100  # times ε^¾: an eigenvalue so small, of columns that should be orthonormal, shows a dependence


class _Round(NamedTuple):
    """Of whitening."""

    earlier: Float[Array, "width width"]  # the transform under which the totals were taken
    update: Float[Array, "width width"]  # and what whitens the columns that it gives
    gram: Float[Array, "width width"]  # their mean products
    with_response: Float[Array, " width"]  # and those with a linear model's response
    norms: Float[Array, " width"]  # the stored columns' mean squares, or -1 before the first round
    again: Array  # whether another is needed


def standardize(
    engine: Engine, structure: Structure, family: Family, status: Array, dtype: np.dtype, used: Used | None = None
) -> WorkingModel:
    """A Gram matrix squares the condition number, so ill-conditioned columns get a second round."""
    unit, zeros, is_linear = (
        np.eye(structure.width, dtype=dtype),
        np.zeros(structure.width, dtype),
        Static(family.is_linear),
    )
    shards = _with_coefficients(engine, structure)
    # The columns of different predictors are made orthonormal apart.
    is_apart = np.not_equal.outer(*[np.array(structure.owners)] * 2) if structure.owners else None

    def one_round(last: _Round, is_first: bool = False) -> _Round:
        transform = unit if is_first else _transform(last)
        _, (gram, with_response, weight) = engine.map(
            column_products, [shards], None if is_first else transform, is_linear
        )
        gram = gram if is_apart is None else host_or_traced(gram) * (~is_apart).astype(dtype)
        return _whitened(gram, with_response, weight, transform, last.norms)

    found = _Round._make([unit, unit, unit, zeros, zeros - 1, np.True_])
    if isinstance(engine, Traced):  # As a loop, so that the program holds one round.
        found = engine.loop(lambda last: last.again, one_round, jax.tree.map(jnp.asarray, found))
    else:
        found = one_round(found, is_first=True)
        found = engine.when(found.again, partial(one_round, found), found)
    totals, has_units = data_totals(engine, structure, family), np.bool_(family.has_units)
    return with_shares(
        engine, _linear_model(found, totals, Static(structure), used or Used(), has_units, status).of_family(family)
    )


def _with_coefficients(engine: Engine, structure: Structure) -> Local:
    """The shards without their derivative, and without any columns that belong to no predictor."""
    shards = engine.constant(engine.shards)
    if structure.predictors is None:
        return shards
    return engine.select(lambda stack: stack._replace(columns=stack.columns[:, : structure.width]), shards)


@compilation.jit_light
def _transform(found: _Round) -> Array:
    return dot(found.update, found.earlier)


@compilation.jit_light
def _whitened(gram: Array, with_response: Array, weight: Array, earlier: Any, norms: Any) -> _Round:
    """From the products of the columns as `earlier` transforms them."""
    weight, second_round = jnp.maximum(weight, jnp.finfo(gram.dtype).tiny), norms[0] >= 0
    finite = jnp.where(jnp.isfinite(gram), gram / weight, 0)
    norms = jnp.where(second_round, norms, diagonal(finite))
    update, added = _whitening(finite, earlier, norms, second_round)
    lost_digits = jnp.any(added < epsilon(gram) ** 0.25 * norms)  # a quarter of them
    return _Round(earlier, update, gram / weight, with_response / weight, norms, ~second_round & lost_digits)


@compilation.jit_light
def _linear_model(
    found: _Round, totals: DataTotals, static: Static, used: Used, has_units: Any, status: Array
) -> LinearModel:
    """The family's part is data, so all families share a program. Under vmap, one design's basis is found once."""
    structure, transform = static.value, _transform(found)
    is_finite, response_is_finite = jnp.all(jnp.isfinite(found.gram)), jnp.all(jnp.isfinite(found.with_response))
    gram, with_response = jnp.where(is_finite, found.gram, 0), jnp.where(response_is_finite, found.with_response, 0)
    columns, collinear, confounded = _working_columns(transform, found.update, gram, structure, used)

    p, width = len(structure.fixed), structure.random_width
    basis = Basis(
        transform=transform,
        fixed=columns.whitened[:, :p],
        random=columns.whitened[:width, p:],
        random_left=columns.left_inverse[p:, :width],
        fixed_back=columns.back[:p, :p],
        random_back=columns.back[p:, p:],
        origin=dot(dot(found.update, with_response), columns.whitened[:, :p]),
        condition=jnp.sqrt(jnp.max(dot(transform**2, found.norms))),
    )
    problems = {
        Status.NON_FINITE_INPUT: ~(is_finite & response_is_finite),
        Status.RESPONSE_OUT_OF_RANGE: totals.rejected > 0,
        Status.TOO_FEW_GROUPS: jnp.min(totals.groups) < 2,
        Status.FIXED_UNIDENTIFIED: collinear,
        Status.COVARIANCE_UNIDENTIFIED: confounded,
    }
    status = jnp.maximum(status, worst_status(problems))
    return LinearModel(structure, used, basis, totals, row_information(totals, has_units), status)


def _whitening(gram: Array, earlier: Array, norms: Array, second_round: Array) -> tuple[Array, Array]:
    """Gram-Schmidt from a Gram matrix: the transform, and the square that each column adds to those before it.

    A column that adds no more than rounding could is dependent. The first round magnifies what is left of it, for
    a better look. The second leaves it as small as it is.
    """
    eps = epsilon(gram)
    in_rows = jnp.where(second_round, (_ROW_ROUNDING * eps**0.75) ** 2 * dot(earlier**2, norms), 0)
    floors = jnp.maximum(in_rows, _GRAM_ROUNDING * eps * diagonal(gram))
    dependent_sizes = jnp.where(second_round, norms * diagonal(earlier) ** 2, floors)

    def orthonormalize(kept: Array, own: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        unit, products, square, floor, dependent_size = own
        overlap = apply(kept, products)
        added = square - inner(overlap, overlap)
        dependent = ~(added > floor)
        size = jnp.where(dependent, dependent_size, added)
        row = (unit - apply(kept.T, overlap)) * jax.lax.rsqrt(jnp.where(size > 0, size, 1))
        return kept + unit[:, None] * jnp.where(dependent, 0, row)[None], (row, added)

    return short_scan(
        orthonormalize, jnp.zeros_like(gram), (identity(gram), gram, diagonal(gram), floors, dependent_sizes)
    )[1]


class _WorkingColumns(NamedTuple):
    """Those of X, then those of each block of Z."""

    whitened: Float[Array, "width p+q"]  # as combinations of the whitened columns
    back: Float[Array, "p+q p+q"]  # as combinations of the user's
    left_inverse: Float[Array, "p+q width"]  # of each block of `whitened`


def _working_columns(
    transform: Array, update: Array, gram: Array, structure: Structure, used: Used
) -> tuple[_WorkingColumns, Array, Array]:
    """Orthonormal within X and within each block of Z; and whether X's columns, or a block's, are dependent."""
    p = len(structure.fixed)
    block = np.concatenate([np.zeros(p, int), 1 + structure.block_of])
    same_block = block[:, None] == block
    stored = np.concatenate([structure.fixed, *structure.random]).astype(int) if used.stored is None else used.stored
    floor = _COLLINEAR * epsilon(gram) ** 0.75
    if used.stored is None and all(np.array_equal(own := stored[block == k], np.arange(len(own))) for k in set(block)):
        # Each block is the first few stored columns, as is usual. So it is the first few whitened ones.
        whitened, squares = np.eye(len(gram), dtype=gram.dtype)[:, stored], diagonal(dot(update, dot(gram, update.T)))
        columns = whitened, jnp.where(same_block, dot(whitened.T, dot(transform.T, whitened)), 0), whitened.T
        return (
            _WorkingColumns._make(columns),
            ~jnp.all(squares[:p] > floor),
            ~jnp.all(squares[: max(stored[p:]) + 1] > floor),
        )
    users = jnp.where(stored[None] >= 0, lower_inverse(transform)[stored].T, 0)
    spare = (np if used.stored is None else jnp).diag(stored < 0).astype(gram.dtype)
    back = _blockwise_qr_inverse(users, block, spare)
    # With Gram and Schmidt's signs, the columns are continuous in the data. So then are differences along them.
    back = jnp.where(diagonal(back)[None] < 0, -back, back)
    whitened = dot(users, back)

    # A column of X that depends on Z has a whitened direction with no rows behind it, which the QR has counted.
    # So take the new columns' products over the rows, and orthonormalise once more.
    in_rows = dot(whitened.T, update)
    products = jnp.where(same_block, dot(dot(in_rows, gram), in_rows.T), 0) + spare
    ones = jnp.ones(len(block), gram.dtype)
    collinear = is_degenerate(products[:p, :p], ones[:p], floor)
    confounded = is_degenerate(products[p:, p:], ones[p:], floor)
    products = jnp.where(collinear | confounded, jnp.diag(ones), products)
    rescale = inverse_root(products)
    left_inverse = dot(dot(rescale, products), whitened.T)
    return _WorkingColumns(dot(whitened, rescale.T), dot(back, rescale.T), left_inverse), collinear, confounded


def _blockwise_qr_inverse(columns: Array, block: np.ndarray, spare: Any) -> Array:
    """R⁻¹ of each block of the columns, from one QR in which the blocks, and the spare columns, have their own rows."""
    apart = jnp.where(block == np.arange(block.max() + 1)[:, None, None], columns[None], 0).reshape(-1, len(block))
    upper = qr_upper(jnp.concatenate([apart, spare]))
    repeated = jnp.abs(diagonal(upper)) <= _QR_ROUNDING * epsilon(upper) * jnp.max(jnp.abs(upper), axis=0)
    return upper_inverse(jnp.where(block[:, None] == block, with_ridge(upper, repeated), 0))


def scale_columns(engine: Engine, structure: Structure, family: Family, status: Array) -> WorkingModel:
    """For given parameters: to a mean square of 1, so that the eigenvalues of a covariance do not depend on units.

    Nothing is estimated then, so the columns may be dependent or outnumber the rows, and one group is enough.
    """
    totals = data_totals(engine, structure, family)
    _, (gram, _, weight) = engine.map(column_products, [_with_coefficients(engine, structure)], None, Static(False))
    dtype, width = gram.dtype, structure.random_width
    squares = diagonal(gram) / jnp.maximum(weight, jnp.finfo(dtype).tiny)
    scale = jax.lax.rsqrt(jnp.where((squares > 0) & jnp.isfinite(squares), squares, 1))
    unit = np.eye(structure.width, dtype=dtype)
    fixed, random = np.array(structure.fixed, int), np.concatenate(structure.random)
    basis = Basis(
        transform=jnp.diag(scale),
        fixed=jnp.asarray(unit[:, fixed]),
        random=jnp.asarray(unit[:width, random]),
        random_left=jnp.asarray(unit[random, :width]),
        fixed_back=jnp.diag(scale[fixed]),
        random_back=jnp.diag(scale[random]),
        origin=jnp.zeros(len(fixed), dtype),
        condition=jnp.ones((), dtype),
    )
    problems = {
        Status.NON_FINITE_INPUT: ~jnp.all(jnp.isfinite(squares)),
        Status.RESPONSE_OUT_OF_RANGE: totals.rejected > 0,
    }
    status = jnp.maximum(status, worst_status(problems))
    information = row_information(totals, family.has_units)
    return LinearModel(structure, Used(), basis, totals, information, status).of_family(family)


# The sums over all rows that depend on no parameter.

_CROWDED_ROWS = 1 << 14  # A group of n rows loses about n ε of its information to rounding.


def data_totals(engine: Engine, structure: Structure, family: Family) -> DataTotals:
    choices = Static(structure.weighted), family, Static(revision_of(family))
    _, totals = engine.map(_shard_totals, [engine.shards], *choices)
    if structure.crossing is None:
        return totals
    _, counts = engine.map(_rows_by_level, [engine.shards], Static(structure.crossing.levels))
    return totals._replace(groups=_all_groups(totals.groups, counts, Static(structure.crossing.primary)))


@compilation.jit_heavy
def column_products(
    shard: Shard, transform: Array | None, is_linear: Static
) -> tuple[None, tuple[Array, Array, Array]]:
    """Of the columns, under any lower triangular transform; with a linear model's response; and the weight."""
    columns = shard.columns if transform is None else combine_lower(transform, shard.columns)
    weights = jnp.ones_like(shard.y) if shard.weights is None else shard.weights  # Padding has columns of 0.
    gram, with_response = total_products(columns, weights, None, weights.dtype), jnp.zeros(len(columns), weights.dtype)
    if is_linear.value:  # Apart, so that under vmap the rest need not be found for each response.
        response = shard.y if shard.offset is None else shard.y - shard.offset
        with_response = all_products(columns, (weights * response)[None])[:, 0]
    return None, (gram, with_response, jnp.sum(shard.fill if shard.weights is None else weights, dtype=weights.dtype))


def row_information(totals: DataTotals, has_units: Array | bool) -> Array:
    mean = totals.curvature / jnp.maximum(totals.nobs, 1).astype(totals.curvature.dtype)
    return jax.lax.stop_gradient(jnp.where(has_units & (mean > 0), mean, 1))


@compilation.jit_heavy
def _shard_totals(shard: Shard, weighted: Static, family: Family, revision: Static) -> tuple[None, DataTotals]:
    """The revision only chooses the program, as in `WorkingModel`."""
    rows = rows_of(shard, None, family)
    weight = curvature = jnp.sum(rows.weights)
    constant = jnp.zeros((), rows.y.dtype)
    weights = rows.safe_weights if weighted.value else jnp.ones_like(rows.y)
    if family.has_units:
        eta = family.functions.of_mean(family.start_mean(rows.y, weights))
        curvature = rows.total(rows.weights * family.information(eta))
    single_trials = is_categorical(family) and not weighted.value  # Their constant is zero.
    if family.has_likelihood and not family.own_parameters.size and not single_trials:
        constant = rows.total(family._on(rows.covariates).constant(rows.y, weights))
    live = shard.fill if shard.weights is None else jnp.sum(rows.live, axis=1, dtype=jnp.int32)
    rejected = jnp.sum(rows.live & ~family.accepts(shard.y), dtype=jnp.int32)
    nobs = jnp.sum(live, dtype=jax.dtypes.canonicalize_dtype(np.int64))
    powers = jnp.stack([rows.total(jax.lax.stop_gradient(weights) ** k) for k in (2, -1)]) if weighted.value else None
    return None, DataTotals(weight, curvature, constant, nobs, rejected, *_count_groups(live, shard.tree), powers)


def _count_groups(live_rows: Array, tree: Tree) -> tuple[Int[Array, " levels"], Array]:
    """Those with rows, and those that are crowded."""
    counts = []
    for index, codes in zip((tree.owner, *tree.parents[::-1]), tree.codes[::-1], strict=True):
        live_rows = sum_into(live_rows, index, len(codes))
        counts.insert(0, jnp.sum(live_rows > 0, dtype=jnp.int32))
    return jnp.stack(counts), jnp.sum(live_rows > _CROWDED_ROWS, dtype=jnp.int32)


def _rows_by_level(shard: Shard, levels: Static) -> tuple[None, list[Array]]:
    """Of each factor that is crossed with the tiled one. Its groups have rows in many shards."""
    live = shard.live.astype(jnp.int32)
    pairs = zip(shard.tree.crossed, levels.value, strict=True)
    return None, [jnp.zeros(size, jnp.int32).at[codes].add(live) for codes, size in pairs]


@compilation.jit_light
def _all_groups(tiled: Array, counts: list[Array], primary: Static) -> Int[Array, " levels"]:
    groups = [jnp.sum(rows > 0, dtype=jnp.int32) for rows in counts]
    groups.insert(primary.value, tiled[0])
    return jnp.stack(groups)


def with_shares(engine: Engine, model: WorkingModel) -> WorkingModel:
    """How the rows' weight is shared among the response's categories."""
    if not model.family.own_parameters.needs_shares:
        return model
    _, weights = engine.map(_weight_by_category, [engine.constant(engine.shards)], model.family)
    shares, status = _shares(weights, model.status)
    return replace(model, shares=shares, status=status)


@compilation.jit_heavy
def _weight_by_category(shard: Shard, family: Any) -> tuple[None, Array]:
    rows = rows_of(shard, None, family)
    return None, jnp.stack([jnp.sum(rows.weights, where=rows.y == category) for category in family.categories])


@compilation.jit_light
def _shares(weights: Array, status: Array) -> tuple[Array, Array]:
    """They only give the start, so none is left so small that two thresholds would meet."""
    is_empty = ~(weights > 0)
    weights = jnp.where(is_empty, 1, jnp.maximum(weights, epsilon(weights) ** 0.5 * jnp.sum(weights)))
    status = jnp.where(status > 0, status, worst_status({Status.EMPTY_CATEGORY: jnp.any(is_empty)}))
    return jax.lax.stop_gradient(weights / jnp.sum(weights)), status
