"""`estimate`: choose an engine, run a method on it, and raise what its status calls for."""

import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from . import compilation
from .arguments import is_traced
from .basis import settle
from .engines import Engine, Threads, Traced
from .families import as_family
from .family import Family
from .forking import refuse_after_fork
from .methods import Method, as_method
from .rehearsal import rehearse
from .report import Effects, report
from .result import Estimate
from .status import ConvergenceError, FitWarning, InputError, Status
from .structure import Structure
from .tiles import Grouped, Shard, one_stack


def estimate(
    data: Grouped,
    family: str | Family = "gaussian",
    method: str | Method = "refined",
    *,
    covariance: Any = "full",
    throw: bool = True,
    mesh: Mesh | None = None,
) -> Estimate:
    """Fits a hierarchical model. It is a pure function, for `jit`, `vmap` and `grad`.

    Args:
        data: what `group` returns.
        family: a name such as "binomial", or an object such as `Binomial(link="probit")`.
        method: a name such as "moments", or an object such as `Refined(reml=True)`.
        covariance: "full", "diagonal", or the sizes of the diagonal blocks; for nested levels, one name or
            a list with an entry for each.
        throw: whether a failed fit raises an error. With False it only sets `status`.
        mesh: devices to share the groups among. Under `jax.distributed`, each process passes its own groups.
    """
    family, method = as_family(family), as_method(method)
    if mesh is None:
        result, _ = fit_grouped(data, family, method, covariance)
    else:
        from ..scale.devices import fit_on_mesh

        result = fit_on_mesh(data, checked_structure(data, method, covariance), family, method, mesh)
    return raise_status(result) if throw else result


def require_single(data: Any) -> None:
    refuse_after_fork()
    if not isinstance(data, Grouped):
        raise InputError(f"`data` is a {type(data).__name__}. Pass what `mhglm.group` returns.")
    if np.ndim(data.status):
        raise InputError("`data` is a batch of data sets. Fit it under jax.vmap.")


def checked_structure(data: Grouped, method: Method, covariance: Any) -> Structure:
    require_single(data)
    check_method(method, len(data.num_groups))
    return data.structure.with_covariance(covariance)


def check_method(method: Method, levels: int) -> None:
    if levels > 1 and not method.takes_nesting:
        raise InputError(f'The method "{method.name}" cannot fit nested levels. Use "refined" or "moments".')


def inside_a_trace(tree: Any) -> bool:
    """Under jit even known values become traced as soon as they are used."""
    return is_traced(tree) or is_traced(jax.device_put(np.int32(0)))


def dtype_of(data: Grouped) -> np.dtype:
    dtype = data.stacks[0].y.dtype
    if dtype != jax.dtypes.canonicalize_dtype(dtype):
        raise InputError("`data` is in float64, but JAX's 64-bit mode is off. Group and fit in the same mode.")
    return dtype


def engine_for(data: Grouped) -> Engine:
    return Traced(one_stack(data.stacks)) if inside_a_trace(data) else Threads(data.stacks)


def fit_grouped(
    data: Grouped, family: Family, method: Method, covariance: Any, paths: bool = False
) -> tuple[Estimate, list[Effects]]:
    structure, dtype = checked_structure(data, method, covariance), dtype_of(data)
    traced = inside_a_trace(data)
    if method.needs_one_program or traced:
        with nullcontext() if traced else compilation.outside_any_trace():
            return _in_one_program(
                data.stacks, structure, family, method, data.status, compilation.Static((data.num_groups, paths))
            )
    with compilation.outside_any_trace(len(data.stacks) * data.stacks[0].columns.size):
        rehearse(data.stacks, structure, family, method, data.status, paths)
        return run(Threads(data.stacks), structure, family, method, data.status, dtype, data.num_groups, paths)


@compilation.kernel
def _in_one_program(
    stacks: Sequence[Shard],
    structure: Structure,
    family: Family,
    method: Method,
    status: Array,
    layout: compilation.Static,
) -> tuple[Estimate, list[Effects]]:
    return run(Traced(one_stack(stacks)), structure, family, method, status, stacks[0].y.dtype, *layout.value)


def run(
    engine: Engine,
    structure: Structure,
    family: Family,
    method: Method,
    status: Any,
    dtype: np.dtype,
    num_groups: Sequence[int],
    paths: bool = False,
) -> tuple[Estimate, list[Effects]]:
    setting = settle(engine, structure, family, status, dtype)
    return report(engine, method.fit(engine, setting), setting, family, method, num_groups, paths)


def raise_for(status: Status, stacklevel: int = 4) -> None:
    if status in (Status.PARTLY_IDENTIFIED, Status.REGULARIZED):
        warnings.warn(status.message, FitWarning, stacklevel=stacklevel)
    elif status == Status.NOT_CONVERGED:
        raise ConvergenceError(status.message)
    elif status != Status.OK:
        raise InputError(status.message)


def raise_status(result: Estimate) -> Estimate:
    try:
        status = Status(int(result.status))
    except jax.errors.ConcretizationTypeError:
        from equinox import branched_error_if  # only here: its import takes longer than a small fit

        failed = result.status > Status.REGULARIZED
        return branched_error_if(result, failed, result.status, [status.message for status in Status])
    raise_for(status)
    return result
