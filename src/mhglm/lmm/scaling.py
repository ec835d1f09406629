"""Working coordinates that only scale the columns, for given parameters.

Nothing is estimated then, so the columns may be dependent or outnumber the rows, and one group is enough.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.data.padding import Used
from mhglm.data.structure import Structure
from mhglm.errors import Status, worst_status
from mhglm.families.base import Family
from mhglm.lmm.model import Basis, LinearModel, WorkingModel
from mhglm.lmm.totals import data_totals, row_information
from mhglm.runtime.engines import Engine


def scale_columns(engine: Engine, structure: Structure, family: Family, status: Array) -> WorkingModel:
    """To a mean square of 1, so that the eigenvalues of a covariance do not depend on the columns' units."""
    totals = data_totals(engine, structure, family, None)
    dtype, width = totals.gram.dtype, structure.random_width
    squares = jax.lax.stop_gradient(jnp.diagonal(totals.gram) / jnp.maximum(totals.weight, jnp.finfo(dtype).tiny))
    scale = jax.lax.rsqrt(jnp.where((squares > 0) & jnp.isfinite(squares), squares, 1))
    unit = np.eye(structure.width, dtype=dtype)
    fixed, random = np.array(structure.fixed, int), np.concatenate(structure.random)
    basis = Basis(
        transform=jnp.diag(scale),
        fixed=jnp.asarray(unit[:, fixed]),
        random=jnp.asarray(unit[:width, random]),
        random_left=jnp.asarray(unit[random, :width]),
        fixed_back=jnp.diag(scale[fixed]),
        random_back=jnp.diag(scale[random]),
        origin=jnp.zeros(len(fixed), dtype),
        condition=jnp.ones((), dtype),
    )
    problems = {
        Status.NON_FINITE_INPUT: ~jnp.all(jnp.isfinite(squares)),
        Status.RESPONSE_OUT_OF_RANGE: totals.rejected > 0,
    }
    status = jnp.maximum(status, worst_status(problems))
    information = row_information(totals, family.has_units)
    return LinearModel(structure, Used(), basis, totals, information, status).of_family(family)
