"""One design with many responses: a batch of them is one program, with a *lane* for each."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mhglm.data import layout
from mhglm.data.condensing import Condensed, condense, condensed_responses
from mhglm.data.tiles import Grouped, Shard
from mhglm.errors import Status, worst_status
from mhglm.families.base import Family
from mhglm.families.beta_binomial import BetaBinomial
from mhglm.families.binomial import Binomial
from mhglm.families.composite import base_of
from mhglm.families.weights import repeats_rows
from mhglm.linalg.dense import dot, einsum
from mhglm.lmm.basis import data_totals, row_information
from mhglm.lmm.model import DataTotals
from mhglm.lmm.solver import Effects
from mhglm.methods.base import Specification
from mhglm.methods.estimate import Estimate
from mhglm.methods.pooling import working_model
from mhglm.methods.refined import Pooled, Refined
from mhglm.methods.report import adjustment_after, assemble, report
from mhglm.methods.sensitivity import Adjustment
from mhglm.pickling import stable_pickle
from mhglm.runtime import compilation
from mhglm.runtime.batching import one_by_one
from mhglm.runtime.devices import on_accelerator
from mhglm.runtime.engines import Traced
from mhglm.runtime.segments import or_one_each, take

Result = TypeVar("Result")

_WORTH_CONDENSING = 4  # A tile must shrink so many times to repay the rotation.
# A linear model's passes are so brief that a CPU's batch must be larger, to hide the cost of its call.
_MOST_LINEAR_LANES = 256
_MOST_READ = 1 << 17, 1 << 21  # values in such a batch; and if they are condensed at once
_GOLDEN = (5**0.5 - 1) / 2
_USUAL_WIDTH = 8  # Wider rows make a batch that much smaller.
# Each lane has some tens of matrices of the columns, and of any crossed effects that are solved for directly.
_MOST_SQUARES = 1 << 19, 1 << 24  # their entries in a batch, on a CPU and on an accelerator
_MOST_DENSE = 2048  # such effects


class Columns(NamedTuple):
    """Of a batch, in the rows of the user's table. A response is NaN where it is missing only if there are weights."""

    y: Float[Any, "rows lanes"]
    weights: Float[Any, "rows lanes"] | None = None  # They multiply the design's,
    offset: Float[Any, "rows lanes"] | None = None  # and this adds to its offset.


@stable_pickle
class Averages(NamedTuple):
    """Over a response's rows, as `Digest` has all but the last."""

    mean_response: Array
    random_moments: list[Array]
    fixed_variance: Array
    inverse_weight: Array
    counted_rows: Array
    checksum: Array  # the mean of the response times its row's `mark`, which shows a later change to them


def mark(positions: Any) -> Any:
    """A number in [0, 1) for each row, with no pattern that data would share."""
    return positions.astype(float) * _GOLDEN % 1


class Lane(NamedTuple):
    """All that is found for a response. It has `effects` only if the specification asks for `paths`."""

    estimate: Estimate  # without `random` and `random_var`
    effects: list[Effects]
    adjustment: Adjustment | None  # None if no random effect bears on a fixed one
    averages: Averages


class Layout(NamedTuple):
    """What all batches share."""

    data: Grouped  # in one stack
    positions: Int[Any, "shards tiles length"]  # of its places, among the table's rows
    condensed: Condensed | None


def lay_out(data: Grouped, is_linear: bool) -> Layout:
    """From data whose response is each row's position. Small ones lose the padding by which they share programs."""
    stack, width = jax.tree.map(lambda *leaves: np.concatenate(leaves), *data.stacks), data.structure.width
    condenses = False
    if data.structure.crossing is None:
        census, places = layout.census_of(stack)
        shape = layout.tight_shape(census, width, None)
        length = (shape and shape.length) or min(2 * stack.y.shape[-1], layout.LONGEST_TILE)
        condenses = is_linear and stack.weights is None and length >= _WORTH_CONDENSING * (width + 1)
        if shape := shape or (layout.even_shape(census, length, 1) if condenses else None):
            stack = layout.retiled(stack, places, layout.place(census, shape), shape.length)
        stack = stack._replace(tree=stack.tree._replace(owner=or_one_each(stack.tree.owner, stack.tree.slots)))
    positions = np.where(np.arange(stack.y.shape[-1]) < stack.fill[..., None], stack.y, 0).astype(np.int32)
    return Layout(replace(data, stacks=(stack,), status=np.int32(0)), positions, condense(stack) if condenses else None)


def runs_abreast(specification: Specification) -> bool:
    """Whether a batch's lanes run side by side, or one after another.

    A CPU gains by the first only where a pass reads no rows. Elsewhere one hard response would hold up all the others.
    """
    is_brief = specification.family.is_linear and isinstance(specification.method, Refined)
    return on_accelerator() or (is_brief and specification.structure.crossing is None)


def over_lanes(function: Callable[[Any], Result], values: Any, count: Array, specification: Specification) -> Result:
    """Along the values' first axis. Those from `count` on only fill the batch."""
    return jax.vmap(function)(values) if runs_abreast(specification) else one_by_one(function, values, count)


def lanes_for(stacks: Sequence[Shard], specification: Specification, is_condensed: bool = False) -> int:
    """The size of a batch: a power of two, which does not depend on the number of responses or of cores."""
    structure, lanes = specification.structure, layout.replicates_in_a_batch(stacks)
    if runs_abreast(specification):
        if not on_accelerator():
            read = _MOST_READ[is_condensed] // int(layout.size_of(stacks).places)
            lanes = max(lanes, min(_MOST_LINEAR_LANES, read // -(-structure.width // _USUAL_WIDTH)))
        dense = min(structure.crossing.size, _MOST_DENSE) if structure.crossing else 0
        lanes = max(min(lanes, _MOST_SQUARES[on_accelerator()] // (structure.width + dense) ** 2), 1)
    return 1 << lanes.bit_length() - 1


@compilation.jit_heavy
def fit_lanes(shared: Layout, columns: Columns, count: Array, specification: Specification) -> Lane:
    if shared.condensed is not None and columns.weights is None:
        return _fit_condensed(shared, shared.condensed, columns, specification)

    def lane(own: Columns) -> Lane:
        stack, status = _with_response(shared.data.stacks[0], own)
        at_an_edge = worst_status({Status.CONSTANT_RESPONSE: _is_at_an_edge(stack, specification.family)})
        weights = stack.live.astype(stack.y.dtype) if stack.weights is None else stack.weights
        found = _fit(stack, jnp.maximum(status, at_an_edge), shared.data.num_groups, specification)
        sums = jnp.stack(
            [jnp.sum(weights * stack.y * own) for own in (1, mark(shared.positions).astype(weights.dtype))]
        )
        return Lane(*found, _averages(stack, sums, found[0].fixed, specification))

    tiled = jax.tree.map(lambda values: jnp.moveaxis(take(values, shared.positions), -1, 0), columns)
    if shared.condensed is not None and (fewer := lanes_for(shared.data.stacks, specification)) < len(tiled.y):
        return jax.lax.map(lane, tiled, batch_size=fewer)  # The batch was sized for rows that could be condensed.
    return over_lanes(lane, tiled, count, specification)


def _fit_condensed(shared: Layout, condensed: Condensed, columns: Columns, specification: Specification) -> Lane:
    (design,), (stack, *rotation) = shared.data.stacks, condensed

    def of_a_tile(own: tuple) -> tuple[Array, Array]:
        positions, live, offset, *rotation = own
        y = residual = jnp.where(live[:, None], take(columns.y, positions), 0)
        if offset is not None:
            residual -= offset[:, None]
        if columns.offset is not None:
            residual -= jnp.where(live[:, None], take(columns.offset, positions), 0)
        return condensed_responses(residual, *rotation), dot(jnp.stack([jnp.ones(len(y)), mark(positions)]), y)

    tiles = jax.tree.map(lambda own: own[0], (shared.positions, design.live, design.offset, *rotation))
    at_once = max(_MOST_READ[0] // (design.y.shape[-1] * columns.y.shape[1]), 1)
    ys, sums = jax.lax.map(of_a_tile, tiles, batch_size=len(tiles[0]) if on_accelerator() else at_once)
    # A linear model's do not depend on its response.
    totals = data_totals(Traced(design), specification.structure, specification.family)

    def lane(y: Array, own: Array) -> Lane:
        found = _fit(stack._replace(y=y), 0, shared.data.num_groups, specification, totals)
        return Lane(*found, _averages(design, own, found[0].fixed, specification))

    return jax.vmap(lane, -1)(ys[None], jnp.sum(sums, axis=0))


def _fit(
    stack: Shard, status: Any, num_groups: Sequence[int], specification: Specification, totals: DataTotals | None = None
) -> tuple[Estimate, list[Effects], Adjustment | None]:
    """The first three of a `Lane`. A condensed stack needs the `totals` of the rows."""
    structure, family = specification.structure, specification.family
    shards, finite = _finite(stack)
    engine = Traced(shards)
    model = working_model(engine, structure, family, jnp.maximum(status, finite), stack.y.dtype)
    if totals is not None:
        model = replace(model, totals=totals, row_information=row_information(totals, family.has_units))
    fitted = specification.fitter.fit(engine, model)
    common, local = report(engine, fitted, model, specification)
    estimate, effects = assemble(engine, common, local, specification, num_groups)
    adjustment = None
    if structure.fixed and not isinstance(specification.fitter, Pooled):
        adjustment = adjustment_after(engine, fitted.outcome, local, common[-1], model, specification.method)
    estimate, effects = replace(estimate, random=None, random_var=None), effects if specification.paths else []
    return estimate, effects, adjustment


def _with_response(design: Shard, own: Columns) -> tuple[Shard, Any]:
    """With a status. Rows that lack a value, or have no weight, become padding."""
    live, columns, weights, offset = design.live, design.columns, design.weights, design.offset
    status = np.int32(0)
    if own.offset is not None:
        offset = own.offset if offset is None else offset + own.offset
    if own.weights is not None:
        weights = own.weights if weights is None else weights * own.weights
        live &= ~(jnp.isnan(own.y) | jnp.isnan(weights) | (offset is not None and jnp.isnan(offset)))
        status = worst_status({Status.NEGATIVE_WEIGHT: jnp.any(live & (weights < 0))})
        live &= weights > 0
        columns = jnp.where(live[:, None], columns, 0)
    values = [
        None if part is None else jnp.where(live, part, pad) for part, pad in ((own.y, 1), (weights, 0), (offset, 0))
    ]
    return Shard._make([columns, *values, design.fill, design.tree]), status


def _is_at_an_edge(stack: Shard, family: Family) -> Any:
    """Whether all rows are zeros, or all successes. The search would take long to give such a response up."""
    family = base_of(family)
    ends = [0, 1] if isinstance(family, Binomial | BetaBinomial) else [0] * family.is_discrete
    has_no_other = (jnp.all((stack.y == end) | ~stack.live) for end in ends)
    return reduce(jnp.logical_or, has_no_other, False) & jnp.any(stack.live)


def _finite(stack: Shard) -> tuple[Shard, Array]:
    """With padding values for any others, and the status."""
    parts = {name: own for name in ("y", "weights", "offset") if (own := getattr(stack, name)) is not None}
    is_bad = jnp.any(jnp.stack([~jnp.all(jnp.isfinite(own)) for own in parts.values()]))
    finite = {name: jnp.where(jnp.isfinite(own), own, int(name == "y")) for name, own in parts.items()}
    return stack._replace(**finite), worst_status({Status.NON_FINITE_INPUT: is_bad})


def _averages(stack: Shard, sums: Array, fixed: Array, specification: Specification) -> Averages:
    """`sums` are the weighted ones of the response, and of it times the `mark`."""
    structure, family, live = specification.structure, base_of(specification.family), stack.live
    counts = ones = live.astype(stack.y.dtype)
    weights, inverse = ones if stack.weights is None else stack.weights, jnp.ones((), ones.dtype)
    if structure.weighted and family.weights_count_rows:
        is_binary = jnp.all((stack.y == 0) | (stack.y == 1))
        counts = jnp.where(repeats_rows(family) | is_binary, weights, ones)
    elif structure.weighted:
        inverse = jnp.sum(ones / jnp.where(live, weights, 1)) / jnp.sum(ones)
    size = jnp.sum(counts)
    means = einsum("swtl,stl->w", stack.columns, counts) / size
    centred = stack.columns - means[None, :, None, None]
    cov = einsum("svtl,swtl->vw", centred * counts[:, None], centred) / size
    moments = [(cov + jnp.outer(means, means))[np.ix_(own, own)] for own in structure.random]
    of_fixed: Any = np.ix_(*[np.array(structure.fixed, int)] * 2)
    spread = dot(fixed, dot(cov[of_fixed], fixed)) * (1 + 1 / jnp.maximum(jnp.maximum(size, jnp.sum(ones)) - 1, 1))
    mean, checksum = sums / jnp.sum(weights)
    return Averages(mean, moments, spread, inverse, size, checksum)
