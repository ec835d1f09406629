"""From a method's working coordinates to an `Estimate` in the user's."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from . import compilation, hierarchy
from .algebra import dot, einsum, epsilon, identity, product, symmetric, transpose
from .basis import Setting
from .engines import Engine, Local
from .factorizations import eigh, inverse, upper_inverse
from .family import Family
from .frame import Frame
from .hierarchy import Information, Sums
from .methods import Method
from .result import Estimate
from .status import Status, first_of
from .structure import Structure


class Outcome(NamedTuple):
    """In working coordinates."""

    fixed: Float[Array, " p"]
    fixed_cov: Float[Array, "p p"]
    cov: Float[Array, " k"]  # at unit dispersion
    cov_cov: Float[Array, "k k"]  # of the dispersion times `cov`
    dispersion: Array
    overdispersion: Array
    loglik: Array | None
    status: Array
    steps: Any


class Fitted(NamedTuple):
    outcome: Outcome
    inform: Callable[..., Information]  # takes a shard's part of `local`, then the setting
    local: Sequence[Local]
    means: Any = None  # the method's own random effects, as (shards, slots, q), if not the posterior means


def as_is(information: Information, setting: Setting) -> Information:
    """The `inform` of a method that has the information already."""
    return information


class Effects(NamedTuple):
    """Of one level's groups, in the user's coordinates. The last two serve prediction intervals."""

    mean: Float[Array, "m q"]
    var: Float[Array, "m q q"]
    # The effects of the group and its ancestors, summed on the stored columns that are random:
    path_var: Float[Array, "m r r"] | None = None  # their covariance, if there are ancestors
    path_slope: Float[Array, "m r p"] | None = None  # their mean's derivative by the fixed effects


def covariance_of_parameters(
    sums: Sums, frame: Frame, cov: Array, dispersion: Array, nobs: Array, family: Family
) -> Array:
    """The inverse expected information for the covariance parameters on the scale of the data."""
    information = sums.profiled(nobs, family)
    degenerate = hierarchy.is_unidentified(information, jnp.diagonal(sums.information))
    unit = 2 * inverse(
        information
        + degenerate * identity(information) * (jnp.diagonal(sums.information) + jnp.finfo(cov.dtype).tiny ** 0.25)
    )
    if not family.has_dispersion:
        return dot(frame.out, dot(unit, frame.out.T))
    scaled = frame.out - jnp.outer(cov, sums.trace) / nobs
    return dispersion**2 * (dot(scaled, dot(unit, scaled.T)) + 2 * jnp.outer(cov, cov) / nobs)


def is_singular(cov: Array, setting: Setting) -> Array:
    values = eigh(setting.structure.unpack(cov) * setting.row_information)[0]
    return values[0] <= jnp.maximum(16 * epsilon(cov) * values[-1], 1e-10)


def _finite(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, jnp.zeros_like(leaf)), tree)


def _effects(
    information: Information, outcome: Outcome, setting: Setting, paths: compilation.Static
) -> list[tuple[Array, Effects]]:
    basis, width, tree = setting.basis, setting.structure.random_width, information.tree
    levels = hierarchy.ascend(information.cross, tree, hierarchy.priors(outcome.cov, setting))
    unwind = upper_inverse(basis.fixed_back) if paths.value else None
    posteriors = hierarchy.descend(levels, tree, hierarchy.residuals(outcome.fixed, unwind, setting))
    stored = basis.transform[:width, :width].T

    def both_sides(matrix: Array, cov: Array) -> Array:
        return outcome.dispersion * einsum("ia,abm,jb->mij", matrix, cov, matrix)

    found = []
    cov, structure = setting.structure.unpack(outcome.cov), setting.structure
    for depth, (posterior, span, codes) in enumerate(zip(posteriors, structure.spans, tree.codes, strict=True)):
        to_user, columns = basis.random_back[span, span], basis.random[:, span]
        if structure.free[span, span].all():
            to_user = dot(to_user, basis.random_left[span])
            mean, var, gain = posterior.mean[:, 0], levels[depth].cov, levels[depth].gain[:, :width]
        else:
            # Columns of different blocks are not orthogonal, so their sum does not give each block's effects.
            mean = dot(dot(cov[span, span], columns.T), posterior.score[:, 0])
            var, gain = hierarchy.in_own_columns(information, levels, depth, columns, cov[span, span])
        if posterior.parent_cov is not None:
            var += product(gain, posterior.parent_cov, transpose(gain))
        effects = Effects(dot(to_user, mean).T, both_sides(to_user, var))
        if paths.value:
            effects = effects._replace(
                path_var=None if posterior.parent_cov is None else both_sides(stored, posterior.path_cov),
                path_slope=-einsum("ia,apm->mip", stored, posterior.path_mean[:, 1:]),
            )
        found.append((codes, _finite(effects)))
    return found


@compilation.step
def _population(
    outcome: Outcome, setting: Setting, family: Family, method: Method, paths: compilation.Static
) -> tuple[dict[str, Any], list[Effects]]:
    """The fields of the estimate that are not per group, and the effects of a group without rows."""
    structure, basis = setting.structure, setting.basis
    units = einsum("ai,kij,bj->kab", basis.random_back, structure.units(setting.dtype), basis.random_back)
    cov = symmetric(outcome.dispersion * einsum("k,kab->ab", outcome.cov, units))
    cov = jnp.where(identity(cov) > 0, jnp.maximum(cov, 0), cov)
    parts = [(span, structure.parameters_of(level)) for level, span in enumerate(structure.spans)]
    shape = getattr(family.at(outcome.overdispersion), "shape", None)
    fields = {
        "fixed": dot(basis.fixed_back, outcome.fixed + basis.origin),
        "fixed_cov": symmetric(dot(basis.fixed_back, dot(outcome.fixed_cov, basis.fixed_back.T))),
        "random_cov": tuple(cov[span, span] for span, _ in parts),
        "dispersion": outcome.dispersion,
        "shape": None if shape is None else jnp.asarray(shape, setting.dtype),
        "loglik": outcome.loglik if family.has_likelihood and method.has_likelihood else None,
    }
    finite = jnp.all(jnp.concatenate([jnp.isfinite(leaf).ravel() for leaf in jax.tree.leaves(fields)]))
    # Its fourth powers of the response's scale may overflow float32 where the rest does not.
    fields["random_cov_cov"] = tuple(
        jnp.nan_to_num(
            einsum("kab,kl,lcd->abcd", units[own, span, span], outcome.cov_cov[own, own], units[own, span, span])
        )
        for span, own in parts
    )
    fields = _finite(fields)
    fields["status"] = jnp.maximum(outcome.status, first_of({Status.NOT_CONVERGED: ~finite}))
    fields |= {"singular": is_singular(outcome.cov, setting), "steps": outcome.steps, "nobs": setting.survey.nobs}
    empty = [Effects(jnp.zeros_like(prior[0]), prior) for prior in fields["random_cov"]]
    if paths.value:
        width, p = structure.random_width, len(structure.fixed)
        for level, effects in enumerate(empty):
            var = jnp.zeros((width, width), setting.dtype) if level else None
            empty[level] = effects._replace(path_var=var, path_slope=jnp.zeros((width, p), setting.dtype))
    return fields, empty


def _effects_kernel(*arguments: Any) -> tuple[Any, None]:
    *local, inform, outcome, setting, paths = arguments
    return _effects(inform.value(*local, setting), outcome, setting, paths), None


def report_by_shard(
    engine: Engine, fitted: Fitted, setting: Setting, family: Family, method: Method, paths: bool
) -> tuple[Any, Local]:
    inform, with_paths = compilation.Static(fitted.inform), compilation.Static(paths)
    shared = _population(fitted.outcome, setting, family, method, with_paths)
    local, _ = engine.map(_effects_kernel, fitted.local, inform, fitted.outcome, setting, with_paths)
    if fitted.means is not None:
        ((codes, found),) = local
        local = [(codes, found._replace(mean=_finite(dot(fitted.means, setting.basis.random_back.T))))]
    return shared, local


def assemble(
    engine: Engine,
    shared: Any,
    local: Local,
    structure: Structure,
    family: Family,
    method: Method,
    num_groups: Sequence[int],
) -> tuple[Estimate, list[Effects]]:
    fields, empty = shared
    effects = engine.by_code(local, empty, num_groups)
    fields = fields | {"random": tuple(e.mean for e in effects), "random_var": tuple(e.var for e in effects)}
    if not structure.nested:
        fields = {name: value[0] if isinstance(value, tuple) else value for name, value in fields.items()}
    return Estimate(**fields, family=family, method=method, blocks=structure.blocks), effects


def report(
    engine: Engine,
    fitted: Fitted,
    setting: Setting,
    family: Family,
    method: Method,
    num_groups: Sequence[int],
    paths: bool = False,
) -> tuple[Estimate, list[Effects]]:
    """With `paths`, the effects also hold what prediction intervals need."""
    parts = report_by_shard(engine, fitted, setting, family, method, paths)
    return assemble(engine, *parts, setting.structure, family, method, num_groups)
