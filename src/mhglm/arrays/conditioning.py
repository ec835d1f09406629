"""`condition`: the groups' posteriors and the marginal likelihood, at parameters that the user gives."""

from collections.abc import Callable, Mapping, Sequence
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
from mhglm.data.predictors import MAIN_KEY
from mhglm.data.products import combine_columns
from mhglm.data.structure import Structure
from mhglm.data.tiles import Grouped, Shard, check_grouped
from mhglm.errors import InputError, Status, worst_status
from mhglm.families.base import Family
from mhglm.families.composite import Composite
from mhglm.families.likelihood import Likelihood
from mhglm.families.names import as_family
from mhglm.families.parameters import Named, by_name
from mhglm.families.predictors import MAIN, Predictors, is_composite
from mhglm.methods.base import Method, Specification, specify
from mhglm.methods.composites import GIVEN, at_values
from mhglm.methods.conditional import Given, at_parameters
from mhglm.methods.estimate import Estimate, as_given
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
    parameters: Mapping[str, Any] | None = None,
    mean: Callable[..., Any] | None = None,
    method: str | Method = "refined",
    throw: bool | None = None,
) -> Estimate:
    """Every group's posterior, and the marginal log-likelihood, at given parameters. Nothing is estimated.

    It is a pure function, for `jit`, `vmap`, `grad` and `hessian`, and exact wherever `Refined` is. One group is
    enough, and a group without rows keeps its prior.

    Args:
        data: what `group` or `group_padded` returns.
        family: as for `estimate`.
        fixed: the (p,) fixed effects; or a dict of them by predictor, as `Estimate.coefficients` is.
        random_cov: the (q, q) covariance of the random effects, which may be singular; for several factors, a list.
        dispersion: the residual variance if Gaussian. By default it is the one that the family holds, or else 1.
        shape: that of the negative binomial or the beta, unless the family holds it.
        thresholds, zero_probability: those of an ordinal and of a zero-inflated family.
        parameters: any of the family's, as `Estimate.parameters` has them. A `Likelihood` has its own by default.
        mean: as for `estimate`.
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
    structure, method = data.structure, conditional_method(method)
    fixed = _parameter(_in_one_vector(fixed, structure.predictors), "fixed", (len(structure.fixed),), dtype)
    covs, named = _covariances(random_cov, structure, dtype), Named(thresholds, zero_probability, shape)._asdict()
    values = by_name({**named, "dispersion": dispersion}, parameters, family)
    if is_composite(family, structure.predictors) or mean is not None:
        specification = specify(structure, family, method, "full", mean=mean, start=GIVEN, dtype=dtype)
        composite: Any = specification.family
        composite = at_values(composite, fixed, _constants(values, composite, family, dtype))
        specification = replace(
            specification,
            structure=replace(specification.structure, fixed=(), owners=structure.owners or (MAIN,) * structure.width),
            family=composite,
        )
        result = as_given(_at_its_point(data, covs, specification, Static(bool(throw))), family, mean)
    else:
        specification = specify(_without_fixed(structure), family, method, "full")
        dispersion = values.pop("dispersion", family.known_dispersion or 1.0)
        given = Given(
            covs, _parameter(dispersion, "dispersion", (), dtype), _own_parameters(Named(**values), family, dtype)
        )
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


def _in_one_vector(fixed: Any, predictors: Predictors | None) -> Any:
    if not isinstance(fixed, Mapping):
        return fixed
    names = [name or MAIN_KEY for name in (predictors.names if predictors else [MAIN])]
    if set(fixed) != set(names):
        raise InputError(f"`fixed` has the predictors {list(fixed)}, but the data have {names}.")
    parts = [as_numbers(fixed[name], "fixed").ravel() for name in names]
    if predictors and [len(own) for own in parts] != list(map(predictors.fixed.count, predictors.names)):
        raise InputError("`fixed` must have a coefficient for each column of each predictor.")
    return (jnp if is_traced(parts) else np).concatenate(parts)


def _constants(values: dict[str, Any], composite: Composite, family: Family, dtype: np.dtype) -> dict[str, Any]:
    """A composite's, checked."""
    defaults = family.parameters if isinstance(family, Likelihood) else {"dispersion": 1.0}
    for name, value in values.items():
        if name in composite.predictors.names:
            raise InputError(f"`{name}` has a predictor, whose coefficients are in `fixed`. Leave it out.")
        known = getattr(family, name, None) if name in family._parameters or name != "dispersion" else 1
        if name not in composite.spans and not is_traced(value) and not (known and np.allclose(value, known)):
            raise InputError(f"The {family.name} family has no free `{name}`. Leave it out.")
    found = {name: values.get(name, defaults.get(name)) for name in composite.spans}
    if missing := [name for name, value in found.items() if value is None]:
        raise InputError(f"The {family.name} family needs `{missing[0]}`. Give it in `parameters`.")
    return {name: _parameter(own, name, np.shape(family._parameters[name].start), dtype) for name, own in found.items()}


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


@where_the_data_are
@on_any_mesh
@compilation.jit_whole
def _at_its_point(data: Grouped, covs: tuple[Array, ...], specification: Specification, throw: Static) -> Estimate:
    found, _ = at_parameters(data, Given(covs, jnp.ones((), covs[0].dtype), Named()), specification, throw)
    return replace(found, random_cov=covs if data.structure.nested else covs[0], joint_cov=None)
