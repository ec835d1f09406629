"""Running a method, and turning what it finds from working coordinates into an `Estimate` in the user's."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.data.structure import Structure
from mhglm.errors import Status, worst_status
from mhglm.linalg.dense import dot, einsum, identity, symmetric
from mhglm.lmm.basis import standardize
from mhglm.lmm.model import WorkingModel
from mhglm.lmm.results import Effects, Outcome, is_singular
from mhglm.lmm.solvers import solver_for
from mhglm.lmm.sums import directions
from mhglm.methods.base import Fitted, Specification
from mhglm.methods.estimate import Estimate
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine, Local
from mhglm.runtime.tracing import Static


def run(
    engine: Engine, specification: Specification, status: Any, dtype: np.dtype, num_groups: Sequence[int]
) -> tuple[Estimate, list[Effects]]:
    """A whole fit."""
    model = standardize(engine, specification.structure, specification.family, status, dtype)
    parts = report(engine, specification.method.fit(engine, model), model, specification)
    return assemble(engine, *parts, specification, num_groups)


def report(engine: Engine, fitted: Fitted, model: WorkingModel, specification: Specification) -> tuple[Any, Local]:
    """The results that all shards share, and each shard's effects."""
    shared = _population(fitted.outcome, model, specification)
    choices = Static((fitted.information_of, specification.paths))
    local, _ = engine.map(_shard_effects, fitted.local, choices, fitted.outcome, model)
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


def _finite(tree: Any) -> Any:
    """A failed fit has finite numbers, so that under vmap it spoils no other. Its status says that it failed."""
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, jnp.zeros_like(leaf)), tree)


def _shard_effects(*arguments: Any) -> tuple[list[tuple[Array, Effects]], None]:
    *local, choices, outcome, model = arguments
    information_of, paths = choices.value
    found = solver_for(model).effects(information_of(*local, model), outcome, paths)
    return [(codes, _finite(effects)) for codes, effects in found], None


@compilation.jit_light
def _population(
    outcome: Outcome, model: WorkingModel, specification: Specification
) -> tuple[dict[str, Any], list[Effects]]:
    """The fields of the estimate that are not per group, and the effects of a group without rows."""
    structure, basis, family = model.structure, model.basis, specification.family
    units = directions(basis.random_back, structure)
    cov = symmetric(outcome.dispersion * einsum("k,kab->ab", outcome.cov, units))
    cov = jnp.where(identity(cov) > 0, jnp.maximum(cov, 0), cov)
    shape = getattr(family.with_parameters(outcome.theta), "shape", None)
    fields = {
        "fixed": dot(basis.fixed_back, outcome.fixed + basis.origin),
        "fixed_cov": symmetric(dot(basis.fixed_back, dot(outcome.fixed_cov, basis.fixed_back.T))),
        "random_cov": tuple(cov[span, span] for span in structure.spans),
        "dispersion": outcome.dispersion,
        "shape": None if shape is None else jnp.asarray(shape, model.dtype),
        "loglik": outcome.loglik if family.has_likelihood and specification.method.has_likelihood else None,
    }
    finite = jnp.all(jnp.concatenate([jnp.isfinite(leaf).ravel() for leaf in jax.tree.leaves(fields)]))
    fields = _finite(fields) | {
        "random_cov_cov": tuple(_cov_cov(outcome, units, structure, level) for level in range(len(structure.random))),
        "status": jnp.maximum(outcome.status, worst_status({Status.NOT_CONVERGED: ~finite})),
        "singular": is_singular(outcome.cov, model),
        "steps": outcome.steps,
        "nobs": model.totals.nobs,
    }
    return fields, _without_rows(fields["random_cov"], structure, specification.paths)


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
