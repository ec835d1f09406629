"""Between the user's model and its `Composite`: what a fit is given, and what it reports."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.data.arguments import as_numbers
from mhglm.data.structure import Structure
from mhglm.errors import InputError, Status, worst_status
from mhglm.families.base import Family
from mhglm.families.composite import FAINT_PRIOR, Composite, on_links
from mhglm.families.likelihood import Likelihood
from mhglm.families.parameters import by_field
from mhglm.families.predictors import Predictors, check_predictors, mean_function
from mhglm.linalg.dense import diagonal, dot, symmetric
from mhglm.lmm.model import WorkingModel
from mhglm.lmm.solver import Effects, Outcome
from mhglm.runtime import compilation
from mhglm.runtime.tracing import host_or_traced, is_traced

_POOLED_ROWS = 10_000  # So many place a start to a hundredth of a row's noise.
# A fit to so many groups ends a few standard errors from that of all. Under a fourth of them are worth a program.
_SAMPLED_GROUPS, _LEAST_THINNING, _MOST_THINNING = 500, 4, 16
# The faint prior's share of an estimate's precision. That of one whose likelihood rises for ever is about a tenth, and
# with this share a standard error is over 20 times one row's noise.
_UNBOUNDED = 5e-3


def composite_of(
    structure: Structure,
    family: Family,
    mean: Callable[..., Any] | None,
    start: Any,
    dtype: Any,
    rows: int,
    groups: int,
) -> Composite:
    """At the user's `start`, or else the family's own."""
    predictors = structure.predictors or Predictors.of_one(len(structure.fixed), structure.sizes)
    if mean is not None and not callable(mean):
        raise InputError(f"`mean` is {mean!r:.60}. Pass a JAX function of the columns and the predictors, by name.")
    check_predictors(predictors, family, mean is not None)
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(dtype))
    levels, fixed = _starts(predictors, family, start, dtype)
    count = sum(np.size(family._parameters[name].start) for name in predictors.constants(family))
    thinning = _power_of_two(min(rows // _POOLED_ROWS, groups // _SAMPLED_GROUPS, _MOST_THINNING))
    return Composite(
        base=family._for_programs(dtype),
        mean=None if mean is None else mean_function(mean, predictors, family, dtype),
        point=(jnp if is_traced(fixed) else np).pad(fixed, (0, count)),
        start=levels,
        axes=np.zeros((0, 0), dtype),
        predictors=predictors,
        places=structure.fixed,
        width=structure.width,
        stride=_power_of_two(rows // _POOLED_ROWS),
        thinning=thinning if thinning >= _LEAST_THINNING and len(structure.random) == 1 else 1,
    )


def _power_of_two(count: int) -> int:
    """The greatest up to that, so that like data share their programs."""
    return 1 << max(count, 1).bit_length() - 1


def _starts(predictors: Predictors, family: Family, start: Any, dtype: np.dtype) -> tuple[dict[str, Any], Any]:
    """On the links: a value in all rows, for each predictor or parameter that has one; and the other coefficients."""
    free, of_mean = family._free_parameters, predictors.of_the_mean(family) * predictors.is_nonlinear
    if start is GIVEN:
        return {}, np.zeros(len(predictors.fixed), dtype)
    if start is not None and not isinstance(start, Mapping):
        raise InputError(f"`start` is {start!r:.60}. Use a dict of numbers, by the names of predictors and parameters.")
    start = {name: as_numbers(value, f"start[{name!r}]").astype(dtype) for name, value in (start or {}).items()}
    if unknown := [name for name in start if name not in (*of_mean, *free)]:
        known = ", ".join([*of_mean, *free]) or "none"
        raise InputError(
            f"`start` has {unknown[0]!r}, which is not a predictor or a free parameter. Those are: {known}."
        )
    if missing := [name for name in of_mean if name not in start and name in predictors.fixed]:
        raise InputError(
            f"The predictor `{missing[0]}` has no start. Give a rough value for each predictor of a nonlinear mean, "
            f"as in start={{{missing[0]!r}: 1.0}}."
        )
    defaults = {name: own.start for name, own in free.items() if name != "dispersion"}  # That one is the data's.
    levels, fixed = {}, [np.zeros((), dtype)] * len(predictors.fixed)
    for name, value in (defaults | start).items():
        places, shape = [j for j, own in enumerate(predictors.fixed) if own == name], np.shape(defaults.get(name, 0))
        if places and np.shape(value) == (len(places),):
            fixed = [value[places.index(j)] if j in places else own for j, own in enumerate(fixed)]
            levels[name] = np.zeros((), dtype)
        elif np.shape(value) != shape:
            wanted = f"shape {shape}" if shape else "a number" + f", or its {len(places)} coefficients" * bool(places)
            raise InputError(f"`start[{name!r}]` has shape {np.shape(value)}. Use {wanted}.")
        else:
            levels[name] = on_links(family, {name: value}, dtype)[name] if name in free else value
        if not is_traced((value, levels[name])) and not (np.isfinite(value).all() and np.isfinite(levels[name]).all()):
            raise InputError(f"`start[{name!r}]` is {value}, which is not a value that it can take.")
    return levels, (jnp if is_traced(fixed) else np).asarray(fixed, dtype)


GIVEN: Any = object()  # as a `start`, where nothing is estimated


def at_values(family: Composite, fixed: Any, values: Mapping[str, Any]) -> Composite:
    """With these fixed effects and constant parameters as its point."""
    dtype, names = family.point.dtype, list(family.spans)
    links = on_links(family.base, {name: values[name] for name in names}, dtype)
    parts = [host_or_traced(fixed).astype(dtype), *(links[name].ravel() for name in names)]
    return replace(family, point=(jnp if is_traced(parts) else np).concatenate(parts))


@compilation.jit_light
def unfolded(
    fields: dict[str, Any], theta: Array, joint: Array, model: WorkingModel, outcome: Outcome
) -> dict[str, Any]:
    """The estimate's fields in the user's parameters, from the changes of the point and their covariance."""
    family: Any = model.family
    axes, count = family.axes_with(model.basis.fixed_back), len(family.places)
    point = family.point + dot(axes, jnp.concatenate([outcome.fixed, theta]))

    def on_their_scales(point: Array) -> Array:
        return jnp.concatenate([point[:count], *(own.ravel() for own in family.constants_at(point).values())])

    joint = jnp.where(jnp.isfinite(joint), joint, 0)
    back, by_prior = dot(jax.jacfwd(on_their_scales)(point), axes), dot(axes, joint)
    precisions = jnp.concatenate([jnp.full_like(outcome.fixed, model.row_information), jnp.ones_like(theta)])
    unbounded = FAINT_PRIOR * dot(by_prior**2, precisions) > _UNBOUNDED * jnp.sum(by_prior * axes, axis=1)
    cov, values = symmetric(dot(back, dot(joint, back.T))), family.constants_at(point)

    # A built-in parameter at its bound gives a family of its own, as t gives the normal.
    is_told = (np.arange(len(point)) < count) | isinstance(family.base, Likelihood)
    problems = {
        Status.REGULARIZED: jnp.any(unbounded & is_told),
        Status.NOT_CONVERGED: ~jnp.all(jnp.isfinite(on_their_scales(point)) & jnp.isfinite(diagonal(cov))),
    }
    if "dispersion" in values and family.base.has_dispersion:
        problems[Status.DISPERSION_UNIDENTIFIED] = unbounded[family.spans["dispersion"].start]
    status = fields["status"]
    status = jnp.where((status > Status.REGULARIZED) | (worst_status(problems) == 0), status, worst_status(problems))
    if family.unidentified is not None:
        unbounded = jnp.where(status == Status.PARAMETERS_UNIDENTIFIED, family.unidentified, unbounded)

    known = {name: getattr(family.base, name) for name in family.base._parameters.keys() - family.base._free_parameters}
    values |= {name: jnp.asarray(own, model.dtype) for name, own in sorted(known.items())}
    found = {"fixed": point[:count], "fixed_cov": cov[:count, :count], "joint_cov": cov if len(point) > count else None}
    found |= by_field(family.base, values) | (
        {} if family.base.has_dispersion else {"dispersion": fields["dispersion"]}
    )
    found = jax.tree.map(lambda own: jnp.where(jnp.isfinite(own), own, 0), found)
    return fields | found | {"status": status, "unbounded": unbounded}


def for_all_fixed(values: Any, family: Composite, axes: tuple[int, ...]) -> Any:
    """From values for the varying predictors' fixed effects along these axes, with zeros for the others'."""
    varying = [j for j, name in enumerate(family.predictors.fixed) if name in family.varying]
    if values is None or len(varying) == len(family.places):
        return values
    xp: Any = jnp if is_traced(values) else np
    index = np.array([(*varying, j).index(j) for j in range(len(family.places))], int)
    for axis in axes:
        values = xp.pad(values, [(0, int(k == axis % values.ndim)) for k in range(values.ndim)]).take(index, axis)
    return values


def with_all_slopes(effects: Effects, family: Composite) -> Effects:
    """The effects are taken not to move with a predictor that is not varying, as they do not with θ."""
    return effects._replace(path_slope=for_all_fixed(effects.path_slope, family, (-1,)))
