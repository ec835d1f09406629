"""One pass over a shard: its groups' posteriors at a point, and its share of the likelihood's derivatives there."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mhglm.data.products import all_products
from mhglm.data.structure import Structure
from mhglm.data.tiles import Shard, spread
from mhglm.families.calculus import with_partials
from mhglm.linalg.dense import apply, dot, einsum, epsilon, inner, product, transpose
from mhglm.linalg.factorizations import positive_projector
from mhglm.lmm.model import LinearModel, WorkingModel
from mhglm.lmm.precision import with_floats_as
from mhglm.lmm.whitening import Whitened, whiten
from mhglm.methods.exact.integrals import Correction, Curvature, Integrator, Means, Reference
from mhglm.methods.exact.integrand import Design, design_at
from mhglm.methods.exact.placement import Placement, find_modes, place, root_columns
from mhglm.methods.exact.point import Point
from mhglm.methods.quadrature.density import count_outside, dispersion_and_theta, remainder, row_terms
from mhglm.methods.separation import count_contrary
from mhglm.runtime import compilation

_MISPLACED = 1.0  # standard deviations between a rule's centre and the mean that it finds
_SCALES = 0.5, 3.0  # of a rule, over Laplace's. Beyond these, a coarse rule's estimate is more likely at fault.


class Posteriors(NamedTuple):
    """Of each innermost group's effects u with its ancestors', in working coordinates."""

    mean: Float[Array, "d slots"]
    cov: Float[Array, "d d slots"]
    slope: Float[Array, "d p slots"]  # of the mean, by β


class Groups(NamedTuple):
    """What a shard keeps from one pass to the next."""

    modes: Float[Array, "d slots"]
    correction: Correction
    posteriors: Posteriors


class PassSums(NamedTuple):
    loglik: Array  # less the constant among the totals
    score: Float[Array, " P"]
    information: Float[Array, "P P"]
    scale: Float[Array, " P"]  # the size of the terms on the information's diagonal
    rounding: Array  # ε times the size of those of the log-likelihood
    misplaced: Array  # groups of an outer level whose nodes missed their posterior
    contrary: Array  # as `count_contrary` gives, at the modes
    outside: Array | None = None  # as `count_outside` gives, likewise


@compilation.jit_heavy
def no_groups(data: Shard | Whitened, levels: Structure, model: LinearModel) -> tuple[Groups, None]:
    shard = data.shard if isinstance(data, Whitened) else data

    def zeros(*shape: int) -> Array:
        return jnp.zeros((len(levels.free), *shape, shard.tree.slots), shard.y.dtype)

    posteriors = Posteriors(zeros(), zeros(len(levels.free)), zeros(len(model.structure.fixed)))
    return Groups(zeros(), Correction(zeros(), zeros() + 1), posteriors), None


def searching_pass(
    shard: Shard | Whitened, last: Groups, point: Point, rung: Array, levels: Structure, model: WorkingModel
) -> tuple[Groups, PassSums]:
    """In the precision of the rows, which may be lower than that of the sums."""
    point = with_floats_as(last.modes.dtype, point)
    design = design_at(whiten(shard, model), point, levels, model.linear)
    modes = find_modes(design, last.modes, point.nuisance, model)
    groups, sums = _integrated(design, modes, last.correction, point, rung, model)
    return groups, with_floats_as(model.dtype, sums)


def settled_pass(
    shard: Shard, last: Groups, point: Point, rung: Array, levels: Structure, model: WorkingModel
) -> tuple[Groups, PassSums]:
    """With the modes that it is given: the one to differentiate."""
    design = design_at(whiten(shard, model), point, levels, model.linear)
    return _integrated(design, last.modes, last.correction, point, rung, model)


@compilation.jit_heavy
def after_last_step(groups: Groups, passed: Point, final: Point, levels: Structure) -> tuple[Groups, None]:
    """The posteriors follow β, to first order, and have nothing where the final covariance has none."""
    (mean, cov, slope), root = groups.posteriors, levels.unpack(final.root)
    step, kept = with_floats_as(
        mean.dtype, (final.fixed - passed.fixed, positive_projector(dot(root, root))[..., None])
    )
    mean += einsum("apm,p->am", slope, step)
    return groups._replace(
        posteriors=Posteriors(apply(kept, mean), product(kept, cov, kept), product(kept, slope))
    ), None


def _integrated(
    design: Design, modes: Array, correction: Correction, point: Point, rung: Array, model: WorkingModel
) -> tuple[Groups, PassSums]:
    placement, eta = place(design, modes, point.nuisance, model)
    columns = _drifting_columns(design, placement)
    means, curvature, sums = _integrate(design, placement, correction, columns, eta, point.nuisance, rung, model)
    return _conclude(design, placement, correction, columns, means, curvature, sums, point.root)


@compilation.jit_heavy
def _drifting_columns(design: Design, placement: Placement) -> Float[Array, "p+k tiles length"]:
    """∂η = [x, z' E centre] + b'C."""
    centre, drift = (spread(part, design.rows.tree.owner)[..., None] for part in (placement.centre, placement.drift))
    own = jnp.concatenate([design.rows.columns, root_columns(design.random, centre, design)])
    return own + inner(design.loading[:, None], drift)


@compilation.jit_heavy
def _integrate(
    design: Design,
    placement: Placement,
    correction: Correction,
    columns: Array,
    at_modes: Array,
    nuisance: Array,
    rung: Array,
    model: WorkingModel,
) -> tuple[Means, Curvature, PassSums]:
    """All that needs the family. The sums lack E[∂²h], but for the part that does not depend on η."""
    rows, centre, location = design.rows, placement.centre, len(columns)
    terms, by_nuisance = jax.lax.stop_gradient(with_partials(partial(row_terms, rows, at_modes, model=model), nuisance))
    reference = Reference(at_modes, terms, by_nuisance.value)
    eta = design.predictor(centre)
    by_row = jnp.moveaxis(jnp.concatenate([columns, design.random]), 0, -1)
    integrator = Integrator(design, placement, correction, by_row, eta, reference, nuisance, rung, model)
    log_mass = integrator.log_mass(0, jnp.zeros_like(centre))
    means, (curvature, variance) = integrator.means(0, jnp.zeros_like(centre), log_mass, jnp.ones_like(log_mass))

    rest = partial(with_partials, partial(remainder, rows, model=model))
    (loglik, of_rest), (_, rest_twice) = with_partials(rest, nuisance)
    # In single precision, the sum over millions of rows would be rounded to a whole number.
    by_tile = jnp.sum(terms.value, axis=-1)
    by_group = jnp.where(design.counted(0), log_mass, 0)
    for level, span in enumerate(design.levels.spans):
        own = sum(jnp.log(placement.root[i, i]) - centre[i] ** 2 / 2 for i in range(span.start, span.stop))
        by_group += jnp.where(design.counted(level), own, 0)
    loglik = loglik.astype(model.dtype) + jnp.sum(by_tile, dtype=model.dtype) + jnp.sum(by_group, dtype=model.dtype)
    score = jnp.sum(jnp.where(design.counted(0)[None], means.score, 0), axis=1)
    score += jnp.pad(of_rest + jnp.sum(reference.by_nuisance, axis=(1, 2)), (location, 0))
    information, scale = -variance - jnp.pad(rest_twice, (location, 0)), jnp.diagonal(variance)
    rounding = epsilon(eta) * (jnp.sum(jnp.abs(terms.value)) + jnp.abs(loglik).astype(eta.dtype))
    family = model.family.with_parameters(dispersion_and_theta(nuisance, model)[1])
    counts = count_contrary(rows._replace(offset=design.offset), eta, family), count_outside(rows, eta, family, model)
    return means, curvature, PassSums(loglik, score, information, scale, rounding, jnp.zeros_like(rounding), *counts)


@compilation.jit_heavy
def _conclude(
    design: Design,
    placement: Placement,
    last: Correction,
    columns: Array,
    means: Means,
    curvature: Curvature,
    sums: PassSums,
    root: Array,
) -> tuple[Groups, PassSums]:
    information = sums.information - _mean_hessian(design, placement, columns, curvature)
    scale = jnp.abs(jnp.diagonal(information)) + jnp.abs(sums.scale)
    cov = means.second - means.first[:, None] * means.first[None]
    correction, misplaced = last, sums.misplaced
    if outer := design.levels.spans[-1].start:
        deviation = jnp.sqrt(jnp.maximum(jnp.diagonal(cov).T, _SCALES[0] ** 2))
        found = Correction(means.first, jnp.minimum(deviation, _SCALES[1]))
        correction = jax.tree.map(lambda new, old: jnp.where(jnp.isfinite(new), new, old), found, last)
        far = jnp.abs(correction.shift - last.shift) > _MISPLACED * last.scale
        misplaced = jnp.sum(far[:outer], dtype=cov.dtype)

    centre, from_nodes, drift = placement
    to_effects, p = design.levels.unpack(root)[..., None], len(design.rows.columns)
    both = product(to_effects, from_nodes)
    posteriors = Posteriors(
        apply(to_effects, centre) + apply(both, means.first),
        product(both, cov, transpose(both)),
        product(to_effects, drift[:, :p]) + product(both, means.with_score),
    )
    groups = Groups(jnp.where(jnp.isfinite(centre), centre, 0), correction, posteriors)
    return groups, sums._replace(information=information, scale=scale, misplaced=misplaced)


def _mean_hessian(design: Design, placement: Placement, columns: Array, found: Curvature) -> Float[Array, "P P"]:
    """E[∂²h]. At a node, ∂η is `columns` plus δ_a times the columns z' E e_a of S; and η is bilinear in S and v."""
    size, p, units = len(design.random), len(design.rows.columns), design.levels.units(columns.dtype)
    of_root = einsum("kia,itl->aktl", units, design.random)
    by_eta = [
        [found.by_eta[max(a, b) * (max(a, b) + 1) // 2 + min(a, b)] for b in range(size + 1)] for a in range(size + 1)
    ]

    def with_root(factors: list[Array]) -> Array:
        return inner(of_root, jnp.stack(factors)[:, None])

    def beside_fixed(block: Array) -> Array:
        return jnp.pad(block, ((0, 0), (p, 0)))

    location = all_products(columns * by_eta[0][0][None], columns)
    cross = beside_fixed(all_products(columns, with_root(by_eta[0][1:])))
    cross += beside_fixed(einsum("kia,im,anm->nk", units, found.random_score, placement.drift))
    root_root = sum(all_products(of_root[a], with_root(by_eta[a + 1][1:])) for a in range(size))
    location += cross + cross.T + jnp.pad(root_root, (p, 0))
    for level, span in enumerate(design.levels.spans):
        drift = jnp.where(design.counted(level)[None, None], placement.drift[span], 0)
        location -= einsum("anm,akm->nk", drift, drift)

    mixed = all_products(found.mixed[0], columns)
    mixed += beside_fixed(einsum("antl,aktl->nk", jnp.stack(found.mixed[1:]), of_root))
    return jnp.block([[location, mixed.T], [mixed, found.by_nuisance]])
