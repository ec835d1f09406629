"""`condition`: the groups' posteriors and the marginal likelihood, at parameters that the user gives."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.arrays.estimation import raise_status
from mhglm.arrays.method_names import as_method
from mhglm.arrays.thresholds import with_categories
from mhglm.data.arguments import as_numbers, by_level
from mhglm.data.products import combine_columns
from mhglm.data.structure import Structure
from mhglm.data.tiles import Grouped, Shard, check_grouped
from mhglm.errors import InputError, Status, worst_status
from mhglm.families.base import Family
from mhglm.families.names import as_family
from mhglm.families.parameters import Named
from mhglm.methods.base import Method, Specification, specify
from mhglm.methods.conditional import Given, at_parameters
from mhglm.methods.estimate import Estimate
from mhglm.methods.refined import Refined
from mhglm.runtime import compilation
from mhglm.runtime.devices import where_the_data_are
from mhglm.runtime.sharding import on_any_mesh
from mhglm.runtime.tracing import Static, is_traced


def condition(
    data: Grouped,
    family: str | Family = "gaussian",
    *,
    fixed: Any,
    random_cov: Any,
    dispersion: Any = None,
    shape: Any = None,
    thresholds: Any = None,
    zero_probability: Any = None,
    method: str | Method = "refined",
    throw: bool | None = None,
) -> Estimate:
    """Every group's posterior, and the marginal log-likelihood, at given parameters. Nothing is estimated.

    It is a pure function, for `jit`, `vmap`, `grad` and `hessian`, and exact wherever `Refined` is. One group is
    enough, and a group without rows keeps its prior.

    Args:
        data: what `group` or `group_padded` returns.
        family: as for `estimate`.
        fixed: the (p,) fixed effects.
        random_cov: the (q, q) covariance of the random effects, which may be singular; for several factors, a list.
        dispersion: the residual variance if Gaussian. By default it is the one that the family holds, or else 1.
        shape: that of the negative binomial or the beta, unless the family holds it.
        thresholds, zero_probability: those of an ordinal and of a zero-inflated family.
        method: a `Refined` without REML, for its other options.
        throw: whether a failure raises an error. By default it does wherever the status is known, and under `jit` or
            `vmap` it only sets `status` and makes `loglik` minus infinity, which a sampler rejects.

    Returns:
        An estimate with these parameters, in the precision of `data`. `fixed_cov` and `random_cov_cov` are zero.

    Raises:
        InputError: for a bad argument; and subject to `throw`, for parameters or responses that the model cannot have.
        ConvergenceError: subject to `throw`, if the posteriors were not found.

    Examples:
        >>> x = np.column_stack([np.ones(180), sleepstudy["Days"]]).reshape(18, 10, 2)
        >>> data = mhglm.group_padded(x, (0, 1), sleepstudy["Reaction"].to_numpy().reshape(18, 10))
        >>> found = mhglm.condition(data, fixed=[250, 10], random_cov=[[600, 0], [0, 35]], dispersion=650)
        >>> round(float(found.loglik), 1), np.round(found.random[0].tolist(), 1).tolist()
        (-876.1, [3.0, 9.7])
    """
    family, dtype = as_family(family), check_grouped(data)
    family = with_categories(family, data)
    specification = specify(_without_fixed(data.structure), family, conditional_method(method), "full")
    fixed = _parameter(fixed, "fixed", (len(data.structure.fixed),), dtype)
    covs = _covariances(random_cov, data.structure, dtype)
    dispersion = (family.known_dispersion or 1.0) if dispersion is None else dispersion
    own = _own_parameters(Named(thresholds, zero_probability, shape), family, dtype)
    given = Given(covs, _parameter(dispersion, "dispersion", (), dtype), own)
    result = _conditioned(data, fixed, given, specification, Static(bool(throw)))
    return raise_status(result) if throw or (throw is None and not is_traced(result.status)) else result


def conditional_method(method: str | Method) -> Refined:
    method = as_method(method)
    if not isinstance(method, Refined):
        raise InputError(f'The method "{method.name}" only estimates parameters. At given ones, use "refined".')
    if method.reml:
        raise InputError("REML integrates the fixed effects out, but here they are given. Leave out `reml`.")
    return method


def _parameter(value: Any, name: str, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    array = as_numbers(value, name)
    if array.shape != shape and not (array.ndim == 0 and np.prod(shape) == 1):
        wanted = f"have shape {shape}" if shape else "be one number"
        raise InputError(f"`{name}` has shape {array.shape}. It must {wanted}; for a batch of them, use jax.vmap.")
    return array.astype(dtype).reshape(shape)


def _covariances(random_cov: Any, structure: Structure, dtype: np.dtype) -> tuple[Any, ...]:
    covs: Sequence[Any] = (
        by_level(random_cov, "random_cov", len(structure.random)) if structure.nested else [random_cov]
    )
    return tuple(_parameter(cov, "random_cov", (q, q), dtype) for cov, q in zip(covs, structure.sizes, strict=True))


def _own_parameters(given: Named, family: Family, dtype: np.dtype) -> Named:
    own, found = family.own_parameters, []
    for name, value in given._asdict().items():
        if value is None and name in own.names:
            raise InputError(f"The {family.name} family needs `{name}`.")
        if value is not None and name not in own.names and not (name == "shape" and getattr(family, name, None)):
            raise InputError(f"The {family.name} family has no {name}. Leave out `{name}`.")
        found.append(None if value is None else _parameter(value, name, (own.size,) * (name == "thresholds"), dtype))
    return Named(*found)


def _without_fixed(structure: Structure) -> Structure:
    return replace(structure, fixed=())


@where_the_data_are
@on_any_mesh
@compilation.jit_whole
def _conditioned(data: Grouped, fixed: Array, given: Given, specification: Specification, throw: Static) -> Estimate:
    structure, finite = data.structure, jnp.all(jnp.isfinite(fixed))
    coefficients = jnp.zeros(structure.width, fixed.dtype).at[np.array(structure.fixed, int)].set(fixed)

    own, level = given.own, 0
    if own.thresholds is not None:
        level = jnp.nan_to_num(jnp.mean(own.thresholds), posinf=0, neginf=0)
        given = given._replace(own=own._replace(thresholds=own.thresholds - level))

    def into_offset(shard: Shard) -> Shard:
        eta = combine_columns(jnp.where(finite, coefficients, 0)[None], shard.columns)[0] - level
        offset = eta if shard.offset is None else eta + shard.offset
        return shard._replace(columns=shard.columns[: structure.random_width], offset=offset)

    status = jnp.maximum(data.status, worst_status({Status.INVALID_PARAMETERS: ~finite}))
    stacks = tuple(map(jax.vmap(into_offset), data.stacks))
    rest = Grouped(stacks, status, _without_fixed(structure), data.num_groups)
    found, _ = at_parameters(rest, given, specification, throw)
    covs = given.random_cov if structure.nested else given.random_cov[0]
    found = replace(found, fixed=fixed, fixed_cov=jnp.zeros(fixed.shape * 2, fixed.dtype), random_cov=covs)
    return replace(found, **{name: value for name, value in own._asdict().items() if value is not None})
