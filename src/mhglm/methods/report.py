"""Running a method, and turning what it finds from working coordinates into an `Estimate` in the user's."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from mhglm.data.padding import Used
from mhglm.data.structure import Structure
from mhglm.errors import MISLEADING, Status, worst_status
from mhglm.families.base import Family
from mhglm.families.composite import Composite
from mhglm.families.parameters import Named
from mhglm.linalg.dense import dot, einsum, identity, symmetric
from mhglm.lmm.covariance import directions, is_singular
from mhglm.lmm.model import LinearModel, Parameters, WorkingModel
from mhglm.lmm.solver import Effects, Fitted, LevelEffects, Outcome
from mhglm.methods import sensitivity
from mhglm.methods.base import Method, Specification
from mhglm.methods.composites import unfolded, with_all_slopes
from mhglm.methods.estimate import Estimate
from mhglm.methods.pooling import working_model
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine, Local
from mhglm.runtime.tracing import Static, host_or_traced


def run(
    engine: Engine,
    specification: Specification,
    status: Any,
    dtype: np.dtype,
    num_groups: Sequence[int],
    used: Used | None = None,
) -> tuple[Estimate, list[Effects]]:
    """A whole fit."""
    model = working_model(engine, specification.structure, specification.family, status, dtype, used)
    parts = report(engine, specification.fitter.fit(engine, model), model, specification)
    return assemble(engine, *parts, specification, num_groups)


def report(
    engine: Engine, fitted: Fitted, model: WorkingModel, specification: Specification, is_judged: bool = True
) -> tuple[Any, Local]:
    """The results that all shards share, and each shard's effects. A fit `is_judged` by its `approximation_error`."""
    outcome, family, paths = fitted.outcome, specification.family, Static(specification.paths)
    if not (family.has_likelihood and specification.method.has_likelihood):
        error = outcome.approximation_error if specification.method.name == "moments" else None
        outcome = outcome._replace(loglik=None, approximation_error=error, loglik_error=None)
    if family.has_dispersion and family.known_dispersion:  # to the last digit, which its logarithm may have lost
        outcome = outcome._replace(dispersion=model.dtype.type(family.known_dispersion))
    own = Named()._asdict()
    is_composite, theta = isinstance(family, Composite), outcome.theta
    joint = outcome.fixed_cov if outcome.joint_cov is None else outcome.joint_cov
    if not is_composite and (family.own_parameters.size or any(hasattr(family, name) for name in own)):
        own = _own_fields(outcome.theta, outcome.joint_cov, model.basis.fixed_back, family)
    outcome = outcome._replace(theta=None, joint_cov=None)  # Their sizes would choose programs.
    outcome = outcome._replace(expected_cov=outcome.fixed_cov) if outcome.expected_cov is None else outcome
    is_judged = is_judged and specification.method.name == "refined"
    fields, empty = _population(outcome, own, model.linear, paths, np.bool_(is_judged))
    fields = unfolded(fields, theta, joint, model, outcome) if is_composite else fields
    local, others = _effects(engine, fitted, outcome, model, paths)
    if specification.degrees:
        adjustment = sensitivity.by_degrees(host_or_traced(fields["fixed_cov"]), specification.degrees)
    elif specification.degrees is not None:
        adjustment = adjustment_after(engine, fitted.outcome, local, others, model, specification.method)
    else:
        return (fields, empty, others), local
    errors, degrees = sensitivity.errors_and_degrees(fields["fixed_cov"], adjustment, fields["nobs"])
    return (fields | {"fixed_se": errors, "fixed_df": degrees}, empty, others), local


def adjustment_after(
    engine: Engine, outcome: Outcome, local: Local, others: list[Effects], model: WorkingModel, method: Method
) -> sensitivity.Adjustment:
    """At the effects that `report` has found."""
    point = _point(outcome.fixed, outcome.cov, outcome.dispersion, outcome.theta)
    fit = sensitivity.Fit(point, outcome.status, engine.select(_means, local), [own.mean for own in others])
    stride = sensitivity.STEADY if model.dtype == np.float64 else 1
    return sensitivity.adjustment_at(engine, model, method, fit, stride)


def _effects(
    engine: Engine, fitted: Fitted, outcome: Outcome, model: WorkingModel, paths: Static
) -> tuple[Local, list[Effects]]:
    """Those of each shard, and those of the factors whose groups span shards."""
    local, others = fitted.effects(outcome, paths)
    local, _ = engine.map(_finite_effects, [local])
    if fitted.means is not None:
        ((codes, found),) = local
        local = [(codes, found._replace(mean=_finite(dot(fitted.means, model.basis.random_back.T))))]
    return local, others and _finite(others)


def _means(found: LevelEffects) -> list[Array]:
    return [effects.mean for _, effects in found]


@compilation.jit_light
def _point(fixed: Array, cov: Array, dispersion: Array, theta: Array) -> Parameters:
    return Parameters(fixed, cov, jnp.log(dispersion), theta)


def assemble(
    engine: Engine, shared: Any, local: Local, specification: Specification, num_groups: Sequence[int]
) -> tuple[Estimate, list[Effects]]:
    (fields, empty, others), structure = shared, specification.structure
    tiled = engine.by_code(local, *([part[level] for level in structure.tiled] for part in (empty, num_groups)))
    by_level = dict(zip((*structure.tiled, *structure.others), (*tiled, *others), strict=True))
    effects = [by_level[level] for level in range(len(by_level))]
    fields = fields | {"random": tuple(e.mean for e in effects), "random_var": tuple(e.var for e in effects)}
    if not structure.nested:
        fields = {name: value[0] if isinstance(value, tuple) else value for name, value in fields.items()}
    family, method, crossed = specification.family, specification.method, structure.crossing is not None
    if isinstance(family, Composite):  # The caller knows the user's own functions, and puts them in.
        effects, fields = (
            [with_all_slopes(own, family) for own in effects],
            fields | {"predictors": structure.predictors},
        )
        family = family.base._without_values()
    return Estimate(**fields, family=family, method=method, blocks=structure.blocks, crossed=crossed), effects


@compilation.jit_heavy
def _finite(tree: Any) -> Any:
    """A failed fit has finite numbers, so that under vmap it spoils no other. Its status says that it failed."""
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, jnp.zeros_like(leaf)), tree)


def _finite_effects(found: LevelEffects) -> tuple[LevelEffects, None]:
    return [(codes, _finite(effects)) for codes, effects in found], None


@compilation.jit_light
def _own_fields(theta: Array, joint_cov: Array | None, fixed_back: Array, family: Family) -> dict[str, Any]:
    """θ by name, and its covariance with the user's β."""
    own, fields = family.own_parameters, Named.at(theta, family)._asdict()
    if joint_cov is None:
        return fields
    back = block_diag(fixed_back, jax.jacfwd(lambda at: own.named(at).as_vector())(theta))
    return fields | {"joint_cov": symmetric(dot(back, dot(joint_cov, back.T)))}


@compilation.jit_light
def _population(
    outcome: Outcome, own: dict[str, Any], model: LinearModel, paths: Static, is_judged: Any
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
        **own,
        "loglik": outcome.loglik,
        "approximation_error": outcome.approximation_error,
        "probe_error": outcome.probe_error,
        "loglik_error": outcome.loglik_error,
        "ranef_error": outcome.ranef_error,
    }
    assert outcome.expected_cov is not None
    # The status must not wait for the observed information, which a caller may not want.
    errors = jnp.sum(dot(basis.fixed_back, outcome.expected_cov) * basis.fixed_back, axis=1)
    checked = (
        fields["fixed"],
        errors,
        cov,
        outcome.dispersion,
        outcome.loglik,
        [own.get(name) for name in Named._fields],
    )
    finite = jnp.all(jnp.isfinite(jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(checked)])))
    status = jnp.maximum(outcome.status, worst_status({Status.NOT_CONVERGED: ~finite}))
    if outcome.approximation_error is not None:
        is_far = is_judged & (status == Status.OK) & (outcome.approximation_error > MISLEADING)
        status = jnp.where(is_far, np.int32(Status.APPROXIMATE), status)
    fields = _finite(fields) | {
        "random_cov_cov": tuple(_cov_cov(outcome, units, structure, level) for level in range(len(structure.random))),
        "status": status,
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
        shapes = {"path_slope": (width, p)} | ({"path_var": (width, width)} if level else {})
        if structure.crossing:
            shapes = {"path_slope": (len(cov), p), "loadings": (len(cov), structure.crossing.modes)}
        zeros = {name: jnp.zeros(shape, cov.dtype) for name, shape in shapes.items() if paths}
        found.append(Effects(jnp.zeros_like(cov[0]), cov, **zeros))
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
        for (mean, var, path_var, slope, _), q in zip(effects, sizes, strict=True)
    ]
    joint, spare = padded.joint_cov, slice(p, len(padded.fixed))
    estimate = replace(
        padded,
        joint_cov=None if joint is None else np.delete(np.delete(joint, spare, axis=0), spare, axis=1),
        fixed=first(padded.fixed, p),
        fixed_cov=first(padded.fixed_cov, p, p),
        fixed_se=first(padded.fixed_se, p),
        fixed_df=first(padded.fixed_df, p),
        random_cov=by_level(map(first, padded.random_cov, sizes, sizes)),
        random_cov_cov=by_level(map(first, padded.random_cov_cov, *[sizes] * 4)),
        random=by_level(level.mean for level in effects),
        random_var=by_level(level.var for level in effects),
        blocks=structure.blocks,
    )
    return jax.device_put((estimate, effects))
