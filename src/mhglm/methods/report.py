"""Running a method, and turning what it finds from working coordinates into an `Estimate` in the user's."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.data.padding import Used
from mhglm.data.structure import Structure
from mhglm.errors import Status, worst_status
from mhglm.linalg.dense import dot, einsum, identity, symmetric
from mhglm.lmm.basis import standardize
from mhglm.lmm.model import LinearModel, WorkingModel
from mhglm.lmm.results import Effects, Outcome, is_singular
from mhglm.lmm.sums import directions
from mhglm.methods.base import Fitted, Specification
from mhglm.methods.estimate import Estimate
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine, Local
from mhglm.runtime.tracing import Static


def run(
    engine: Engine,
    specification: Specification,
    status: Any,
    dtype: np.dtype,
    num_groups: Sequence[int],
    used: Used | None = None,
) -> tuple[Estimate, list[Effects]]:
    """A whole fit."""
    model = standardize(engine, specification.structure, specification.family, status, dtype, used)
    parts = report(engine, specification.fitter.fit(engine, model), model, specification)
    return assemble(engine, *parts, specification, num_groups)


def report(engine: Engine, fitted: Fitted, model: WorkingModel, specification: Specification) -> tuple[Any, Local]:
    """The results that all shards share, and each shard's effects."""
    outcome, family, paths = fitted.outcome, specification.family, Static(specification.paths)
    if not (family.has_likelihood and specification.method.has_likelihood):
        outcome = outcome._replace(loglik=None, approximation_error=None)
    shape = _shape(outcome.theta, family) if hasattr(family, "shape") else None
    outcome = outcome._replace(theta=None)  # Nothing else reads θ, and its size would choose between programs.
    shared = _population(outcome, shape, model.linear, paths)
    local, _ = engine.map(_shard_effects, fitted.local, Static(fitted.effects_of), paths, outcome, model)
    if fitted.means is not None:
        ((codes, found),) = local
        local = [(codes, found._replace(mean=_finite(dot(fitted.means, model.basis.random_back.T))))]
    return shared, local


def assemble(
    engine: Engine, shared: Any, local: Local, specification: Specification, num_groups: Sequence[int]
) -> tuple[Estimate, list[Effects]]:
    (fields, empty), structure = shared, specification.structure
    effects = engine.by_code(local, empty, num_groups)
    fields = fields | {"random": tuple(e.mean for e in effects), "random_var": tuple(e.var for e in effects)}
    if not structure.nested:
        fields = {name: value[0] if isinstance(value, tuple) else value for name, value in fields.items()}
    return Estimate(
        **fields, family=specification.family, method=specification.method, blocks=structure.blocks
    ), effects


@compilation.jit_heavy
def _finite(tree: Any) -> Any:
    """A failed fit has finite numbers, so that under vmap it spoils no other. Its status says that it failed."""
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, jnp.zeros_like(leaf)), tree)


def _shard_effects(*arguments: Any) -> tuple[list[tuple[Array, Effects]], None]:
    *local, effects_of, paths, outcome, model = arguments
    found = effects_of.value(*local, outcome, paths, model)
    return [(codes, _finite(effects)) for codes, effects in found], None


@compilation.jit_light
def _shape(theta: Array, family: Any) -> Array | None:
    shape = family.with_parameters(theta).shape
    return None if shape is None else jnp.asarray(shape, theta.dtype)


@compilation.jit_light
def _population(
    outcome: Outcome, shape: Array | None, model: LinearModel, paths: Static
) -> tuple[dict[str, Any], list[Effects]]:
    """The fields of the estimate that are not per group, and the effects of a group without rows."""
    structure, basis = model.structure, model.basis
    units = directions(basis.random_back, structure)
    cov = symmetric(outcome.dispersion * einsum("k,kab->ab", outcome.cov, units))
    cov = jnp.where(identity(cov) > 0, jnp.maximum(cov, 0), cov)
    fields = {
        "fixed": dot(basis.fixed_back, outcome.fixed + basis.origin),
        "fixed_cov": symmetric(dot(basis.fixed_back, dot(outcome.fixed_cov, basis.fixed_back.T))),
        "random_cov": tuple(cov[span, span] for span in structure.spans),
        "dispersion": outcome.dispersion,
        "shape": shape,
        "loglik": outcome.loglik,
        "approximation_error": outcome.approximation_error,
    }
    finite = jnp.all(jnp.concatenate([jnp.isfinite(leaf).ravel() for leaf in jax.tree.leaves(fields)]))
    fields = _finite(fields) | {
        "random_cov_cov": tuple(_cov_cov(outcome, units, structure, level) for level in range(len(structure.random))),
        "status": jnp.maximum(outcome.status, worst_status({Status.NOT_CONVERGED: ~finite})),
        "singular": is_singular(outcome.cov, model),
        "steps": outcome.steps,
        "nobs": model.totals.nobs,
    }
    return fields, _without_rows(fields["random_cov"], structure, paths.value)


def _cov_cov(outcome: Outcome, units: Array, structure: Structure, level: int) -> Array:
    """Its fourth powers of the response's scale may overflow float32 where the rest does not, so it fails no fit."""
    span, own = structure.spans[level], structure.parameters_of(level)
    units = units[own, span, span]
    return jnp.nan_to_num(einsum("kab,kl,lcd->abcd", units, outcome.cov_cov[own, own], units))


def _without_rows(covs: Sequence[Array], structure: Structure, paths: bool) -> list[Effects]:
    """A group without rows has its prior as its posterior."""
    width, p, found = structure.random_width, len(structure.fixed), []
    for level, cov in enumerate(covs):
        path_var = jnp.zeros((width, width), cov.dtype) if paths and level else None
        found.append(
            Effects(jnp.zeros_like(cov[0]), cov, path_var, jnp.zeros((width, p), cov.dtype) if paths else None)
        )
    return found


def without_padding(found: tuple[Estimate, list[Effects]], structure: Structure) -> tuple[Estimate, list[Effects]]:
    """The part of a padded model's results that belongs to this structure. The spare columns come last."""
    padded, effects = jax.tree.map(np.asarray, found)
    p, r, sizes = len(structure.fixed), structure.random_width, structure.sizes

    def first(array: Any, *counts: int | None) -> Any:
        return None if array is None else array[tuple(map(slice, counts))]

    def by_level(parts: Iterable[Any]) -> Any:
        return tuple(parts) if structure.nested else next(iter(parts))

    effects = [
        Effects(first(mean, None, q), first(var, None, q, q), first(path_var, None, r, r), first(slope, None, r, p))
        for (mean, var, path_var, slope), q in zip(effects, sizes, strict=True)
    ]
    estimate = replace(
        padded,
        fixed=first(padded.fixed, p),
        fixed_cov=first(padded.fixed_cov, p, p),
        random_cov=by_level(map(first, padded.random_cov, sizes, sizes)),
        random_cov_cov=by_level(map(first, padded.random_cov_cov, *[sizes] * 4)),
        random=by_level(level.mean for level in effects),
        random_var=by_level(level.var for level in effects),
        blocks=structure.blocks,
    )
    return jax.device_put((estimate, effects))
