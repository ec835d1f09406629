"""`estimate`: choose an engine, run a method on it, and raise what its status calls for."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh

from mhglm.arrays.method_names import as_method
from mhglm.arrays.thresholds import with_categories, with_intercept, without_intercept
from mhglm.arrays.troubles import message_of, raise_for_rows
from mhglm.data import layout
from mhglm.data.padding import Used, pad
from mhglm.data.structure import Structure
from mhglm.data.tiles import Grouped, check_grouped, one_stack, takes_one_program
from mhglm.errors import Status, raise_for
from mhglm.families.base import Family
from mhglm.families.composite import Composite
from mhglm.families.names import as_family
from mhglm.lmm.solver import Effects
from mhglm.methods.base import Method, Specification, require_family, specify
from mhglm.methods.estimate import Estimate, as_given
from mhglm.methods.pooling import working_model
from mhglm.methods.refined import Refined
from mhglm.methods.report import report, run, without_padding
from mhglm.methods.sensitivity import MANY_GROUPS
from mhglm.runtime import compilation
from mhglm.runtime.batching import in_batches
from mhglm.runtime.devices import on_accelerator, where_the_data_are
from mhglm.runtime.engines import Engine, InPython, Stepwise, Streamed, Threads, Traced
from mhglm.runtime.rehearsal import rehearse
from mhglm.runtime.sharding import on_any_mesh
from mhglm.runtime.tracing import Static, inside_a_trace, is_traced

_EFFECTS_A_COLUMN = 8  # So many crossed effects add about as much to a pass as the stored columns cost.


def estimate(
    data: Grouped,
    family: str | Family = "gaussian",
    method: str | Method = "refined",
    *,
    covariance: Any = "full",
    mean: Callable[..., Any] | None = None,
    start: Mapping[str, Any] | None = None,
    correlated: bool = False,
    throw: bool = True,
    mesh: Mesh | None = None,
) -> Estimate:
    """Fits a hierarchical model. It is a pure function, for `jit`, `vmap` and `grad`.

    Args:
        data: what `group` returns. For an ordinal family, its `x` has no intercept.
        family: a name such as "binomial", or an object such as `Binomial(link="probit")`; `fit` lists them.
        method: a name such as "moments", or an object such as `Refined(reml=True)`.
        covariance: "full", "diagonal", or the sizes of the diagonal blocks; for several factors, one name or
            a list with an entry for each.
        mean: a nonlinear η: any JAX function of one row, which takes `group`'s `columns` and the predictors by name.
            A derivative reaches the arrays that it closes over, such as a network's weights.
        start: a rough value for each predictor of `mean`, or its coefficients; and, if need be, for a parameter.
        correlated: whether a "full" covariance relates the random effects of different predictors too.
        throw: whether a failure raises an error. With False, a failed fit only sets `status`, and a derivative
            whose linear solve did not converge is NaN.
        mesh: devices to share the groups among. Under `jax.distributed`, each process passes its own groups;
            of crossed factors, those of the one with the most effects.

    Returns:
        The estimates, in the precision of `data` and on its device.

    Raises:
        InputError: for a bad argument, or too little memory on an accelerator; and with `throw`, if the data
            cannot identify the model.
        ConvergenceError: with `throw`, if the iteration did not converge. Under a trace, either comes at run time
            as JAX's runtime error.

    Warns:
        FitWarning: with `throw` and outside a trace, if the estimates rest on a weak prior, or are `APPROXIMATE`.

    Examples:
        >>> x = np.column_stack([np.ones(180), sleepstudy["Days"]])
        >>> subjects, _ = sleepstudy["Subject"].factorize()
        >>> def slope(y):
        ...     return mhglm.estimate(mhglm.group(x, (0, 1), y, subjects, num_groups=18)).fixed[1]
        >>> round(float(slope(sleepstudy["Reaction"].to_numpy())), 2)
        10.47
    """
    family, method = as_family(family), as_method(method)
    check_grouped(data)
    require_family(method, family)
    if isinstance(mesh, Mesh) and mesh.is_multi_process:  # No process knows the number of rows, and all must agree.
        data = replace(data, structure=replace(data.structure, few_rows=False, lone_rows=False))
    family, options = with_categories(family, data), {"mean": mean, "start": start, **sizes_of(data)}
    specification = specify(
        data.structure, family, method, _by_predictor(covariance, data.structure, correlated), **options
    )
    if isinstance(method, Refined):
        specification = replace(specification, degrees=_common_degrees(data, mesh))
    result = as_given(_estimate(data, specification, bool(throw), mesh), family, mean)
    if throw and not inside_a_trace((result.status, specification)):
        raise_for_rows(result, data, specification)
    return raise_status(result) if throw else result


def sizes_of(data: Grouped) -> dict[str, Any]:
    """As `specify` takes them. Processes must agree on the rows, so there all are taken for few."""
    rows = sum(stack.y.size for stack in data.stacks) if jax.process_count() == 1 else 0
    return {"dtype": data.stacks[0].y.dtype, "groups": max(data.num_groups), "rows": rows}


def _by_predictor(covariance: Any, structure: Structure, correlated: bool) -> Any:
    """With a block for each predictor, wherever the covariance is "full"."""
    if structure.predictors is None or correlated:
        return covariance
    blocks = [[len(list(own)) for _, own in itertools.groupby(level)] for level in structure.predictors.random]
    given = covariance if structure.nested and not isinstance(covariance, str) else [covariance] * len(blocks)
    if not isinstance(given, Sequence) or len(given) != len(blocks):
        return covariance
    found = [
        own if isinstance(choice, str) and choice == "full" else choice
        for choice, own in zip(given, blocks, strict=True)
    ]
    return found if structure.nested else found[0]


def _common_degrees(data: Grouped, mesh: Mesh | None) -> int:
    """Of all fixed effects, where the groups are too many for it to matter; otherwise 0. Processes must agree on it."""
    is_shared = isinstance(mesh, Mesh) and mesh.is_multi_process
    return 0 if is_shared or min(data.num_groups) <= MANY_GROUPS else min(data.num_groups)


@where_the_data_are
def _estimate(data: Grouped, specification: Specification, throw: bool, mesh: Mesh | None) -> Estimate:
    if mesh is not None or not (takes_one_program(data) or is_traced(specification)):
        return _as_shown(data, specification, Static(throw), mesh)
    # Outside a trace the status is raised on the host, and there is no derivative that could fail.
    return _shown_by_one_program(data, specification, Static(throw and inside_a_trace((data, specification))), None)


def _as_shown(data: Grouped, specification: Specification, throw: Static, mesh: Mesh | None) -> Estimate:
    """An ordinal model is fitted with an intercept, and shown without one."""
    data = with_intercept(data, specification.family)
    specification = replace(specification, structure=replace(specification.structure, fixed=data.structure.fixed))
    if mesh is None:
        return without_intercept(fit_grouped(data, specification, throw.value)[0])
    from mhglm.arrays.mesh import fit_on_mesh

    return without_intercept(fit_on_mesh(data, specification, mesh, throw.value))


_shown_by_one_program = on_any_mesh(compilation.jit_heavy(_as_shown))


def fit_grouped(data: Grouped, specification: Specification, throw: bool = False) -> tuple[Estimate, list[Effects]]:
    """On the default device."""
    if inside_a_trace((data, specification)):
        return _in_one_program(data, specification, Static(throw))
    if specification.method.needs_one_program or takes_one_program(data):
        with compilation.outside_any_trace():
            return _in_one_program(data, specification, Static(False))
    with in_python(data, specification) as (engine, common, used):
        rehearse(partial(_walk_through, data, common, used), engine, common)
        found = run(engine, common, data.status, data.stacks[0].y.dtype, data.num_groups, used)
    return found if used is None else without_padding(found, specification.structure)


@contextlib.contextmanager
def in_python(data: Grouped, specification: Specification) -> Iterator[tuple[InPython, Specification, Used | None]]:
    """The engine for known data. Small ones are padded to a common structure, which the specification then has."""
    if on_accelerator():
        yield Streamed(data.stacks), specification, None
        return
    is_plain = not isinstance(specification.family, Composite)
    if is_plain and specification.method.takes_padding and (padded := pad(data, specification.structure)):
        with compilation.outside_any_trace():
            yield Stepwise(padded.shards), specification.padded_to(padded.structure), padded.used
        return
    values, crossing = len(data.stacks) * data.stacks[0].columns.size, data.structure.crossing
    if isinstance(specification.family, Composite):
        values *= specification.family.cost
    with compilation.outside_any_trace(values * max(crossing.size / _EFFECTS_A_COLUMN if crossing else 1, 1)):
        yield Threads(data.stacks), specification, None


@compilation.jit_heavy
def _in_one_program(data: Grouped, specification: Specification, throw: Static) -> tuple[Estimate, list[Effects]]:
    engine = Traced(one_stack(data.stacks), throw=throw.value)
    fit = partial(run, engine, specification, data.status, engine.shards.y.dtype, data.num_groups)
    return in_batches(fit, layout.replicates_at_once(data.stacks))


def _walk_through(data: Grouped, specification: Specification, used: Used | None, engine: Engine) -> None:
    """A fit on a rehearsal's zeros, but with the true number of rows, which chooses between programs."""
    dtype = data.stacks[0].y.dtype
    model = working_model(engine, specification.structure, specification.family, data.status, dtype, used)
    nobs = sum(int(np.asarray(stack.fill).sum()) for stack in data.stacks)
    model = replace(model, totals=model.totals._replace(nobs=model.totals.nobs + nobs))
    report(engine, specification.fitter.fit(engine, model), model, specification)


def raise_status(result: Estimate) -> Estimate:
    try:
        status = Status(int(result.status if is_traced(result.status) else jax.device_get(result.status)))
    except jax.errors.ConcretizationTypeError:
        return _raising_when_run(result)
    raise_for(status, message=None if is_traced(result.unbounded) or status <= Status.OK else message_of(result))
    return result


@on_any_mesh
def _raising_when_run(result: Estimate) -> Estimate:
    failed = result.status > Status.REGULARIZED
    return eqx.branched_error_if(result, failed, result.status - min(Status), [status.message for status in Status])
