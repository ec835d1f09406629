"""Each group's fit in the user's columns, so that it can be combined elsewhere."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mhglm.data.tiles import Grouped, Shard, Tree, check_grouped, engine_for, takes_one_program
from mhglm.errors import InputError, Status, raise_for
from mhglm.families.base import Family
from mhglm.families.custom import refresh_programs
from mhglm.families.names import fits_one_group
from mhglm.linalg.dense import dot, einsum
from mhglm.linalg.factorizations import lower_inverse
from mhglm.lmm.basis import standardize
from mhglm.lmm.model import WorkingModel
from mhglm.methods.moments.group_fits import Plan, Tally, fit_groups, rank_bound
from mhglm.pickling import stable_pickle
from mhglm.runtime import compilation
from mhglm.runtime.devices import where_the_data_are
from mhglm.runtime.segments import take
from mhglm.runtime.sharding import on_any_mesh
from mhglm.runtime.tracing import PublicModule, is_traced


@stable_pickle
class Summaries(PublicModule):
    """Each group's own fit, as `summarize` returns it for `combine`.

    Every array has the m groups as its first axis, so summaries concatenate. `nobs`, `rank` and `pearson` are
    (m,) too.

    Attributes:
        root: (m, d, d): R, in the d columns of [x z], with R'R the group's information at unit dispersion. Its
            rows beyond the group's rank are zero.
        effects: (m, d): R times the group's estimate.
        family: that of the fits.
    """

    root: Float[Array, "m d d"]
    effects: Float[Array, "m d"]
    _tally: Tally
    _outer: Int[Array, "m outer_levels"]
    _status: Int[Array, " m"]
    family: Family = eqx.field(static=True)
    _widths: tuple[int, ...] = eqx.field(static=True)  # p, then q at each level
    _outer_groups: tuple[int, ...] | None = eqx.field(static=True)

    @property
    def nobs(self) -> Int[Array, " m"]:
        """Each group's rows of positive weight."""
        return self._tally.nobs

    @property
    def rank(self) -> Int[Array, " m"]:
        """The rank of each group's columns."""
        return self._tally.rank

    @property
    def pearson(self) -> Float[Array, " m"]:
        """The sum of each group's squared Pearson residuals."""
        return self._tally.pearson


def summarize_groups(data: Grouped, family: Family) -> Summaries:
    check_grouped(data)
    if data.structure.crossing:
        raise InputError(
            'Crossed groups share rows, so they cannot be summarised apart. Use `estimate` with "refined".'
        )
    if not fits_one_group(family):
        raise InputError(f'A group alone cannot be fitted with {family!r}. Use `estimate` with "refined".')
    if family.own_parameters.size:
        raise InputError("Summaries need a known shape, to agree with each other. Pass NegativeBinomial(shape=...).")
    refresh_programs(family)
    summaries, status = _summarize(data, family)
    if not is_traced(status):
        raise_for(Status(int(jax.device_get(status))))
    return summaries


@where_the_data_are
def _summarize(data: Grouped, family: Family) -> tuple[Summaries, Array]:
    return (_summaries_by_one_program if takes_one_program(data) else _summaries)(data, family)


def _summaries(data: Grouped, family: Family) -> tuple[Summaries, Array]:
    engine, structure, dtype = engine_for(data), data.structure, data.stacks[0].y.dtype
    model = standardize(engine, structure, family, data.status, dtype)
    # A part need not identify the model by itself.
    status = jnp.where(model.status >= Status.RESPONSE_OUT_OF_RANGE, model.status, 0)
    local, _ = engine.map(_summarize_shard, [engine.shards], model, Plan(rank_bound(engine, model)))
    widths = (len(structure.fixed), *structure.sizes)
    count, zero, size = np.int32(0), dtype.type(0), data.num_groups[-1]
    empty = (
        np.zeros((sum(widths),) * 2, dtype),
        np.zeros(sum(widths), dtype),
        Tally(count, count, zero, zero, count),  # pyright: ignore[reportArgumentType]
        np.zeros(len(widths) - 2, np.int32),
    )
    (leaves,) = engine.by_code(local, [empty], [size])
    outer_groups = data.num_groups[:-1] if structure.nested else None
    return Summaries(*leaves, jnp.full(size, status), family, widths, outer_groups), status  # pyright: ignore[reportCallIssue]


_summaries_by_one_program = on_any_mesh(compilation.jit_heavy(_summaries))


def _summarize_shard(shard: Shard, model: WorkingModel, plan: Plan) -> tuple[list[tuple[Array, tuple]], None]:
    fits, structure, basis = fit_groups(shard, jnp.zeros(0, model.dtype), model, plan), model.structure, model.basis
    chosen = np.concatenate([structure.fixed, *structure.random]).astype(int)
    root = take(einsum("rwm,cw->mrc", fits.root, lower_inverse(basis.transform)), chosen, -1)
    effects = fits.effects.T + einsum("rwm,w->mr", fits.root, dot(basis.fixed, basis.origin))
    spare = ((0, 0), (0, len(chosen) - plan.most_rank))
    found = jnp.pad(root, (*spare, (0, 0))), jnp.pad(effects, spare), fits.tally, _outer_codes(fits.tree)
    return [(fits.tree.codes[-1], found)], None


def _outer_codes(tree: Tree) -> Int[Array, "slots outer_levels"]:
    slots, outer = jnp.arange(tree.slots), jnp.zeros((tree.slots, 0), jnp.int32)
    for parents, codes in zip(tree.parents[::-1], tree.codes[-2::-1], strict=True):
        slots = parents[slots]
        outer = jnp.concatenate([codes[slots][:, None], outer], axis=1)
    return outer
