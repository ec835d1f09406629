"""What the baselines that run as one program share."""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core import hierarchy, passes, search
from ..core.algebra import dot
from ..core.basis import Setting, fixed_part, whiten
from ..core.engines import Engine, Local
from ..core.factorizations import inverse
from ..core.frame import frame_at
from ..core.passes import Options
from ..core.report import Fitted, Outcome, covariance_of_parameters
from ..core.sites import Parameters, Sites
from ..core.status import InputError
from ..core.tiles import Rows, Shard, combine_columns, linear_form


@jax.custom_jvp
def without_derivative(tree: Any) -> Any:
    return tree


@without_derivative.defjvp
def _(primals: Any, tangents: Any) -> NoReturn:
    raise InputError('This method has no derivative by the data. Use "refined", "moments" or "pql".')


def random_columns(rows: Rows, setting: Setting) -> Array:
    """z in working coordinates."""
    return combine_columns(setting.basis.random.T, rows.columns[: setting.structure.random_width])


def neutral_start(engine: Engine, setting: Setting) -> tuple[Parameters, Array, Array]:
    """Where the refined method starts too, with the information for the fixed effects there, and the status."""
    linear = setting.family.is_linear
    data = engine.map(passes.linear_information, [engine.shards], setting)[0] if linear else engine.shards
    first, *_ = search.start(passes.Problem(engine, data, setting, Options(False, 0, None, 1)))
    return first.point, first.assessment.omega, first.status


def _expand(shard: Shard, means: Array, point: Parameters, setting: Setting) -> tuple[Sites, hierarchy.Sums]:
    rows, family = whiten(shard, setting), setting.family.at(point.overdispersion)
    mean = fixed_part(rows, point.fixed, setting) + linear_form(means.T, random_columns(rows, setting), rows.tree)
    eta = jnp.where(rows.live, mean + rows.offset, 1)
    tau = rows.weights * family.information(eta)
    sites = Sites(tau, tau * mean + rows.weights * family.derivatives(rows.y, eta)[1])
    return sites, hierarchy.sweep(hierarchy.inform(rows, *sites, setting), point.fixed, point.cov, None, setting)[1]


def fitted_at(engine: Engine, setting: Setting, point: Parameters, means: Local, status: Array, steps: Any) -> Fitted:
    """A result with these random effects, and the uncertainty of the linear model that approximates it there."""
    sites, sums = engine.map(_expand, [engine.shards, means], point, setting)
    dispersion = jnp.exp(point.log_dispersion)
    fixed_cov = dispersion * inverse(hierarchy.normal_equations(sums.total, setting)[0])
    cov_cov = covariance_of_parameters(
        sums, frame_at(point.cov, setting), point.cov, dispersion, setting.nobs, setting.family
    )
    outcome = Outcome(point.fixed, fixed_cov, point.cov, cov_cov, dispersion, point.overdispersion, None, status, steps)
    return Fitted(outcome, passes.site_information, [engine.shards, sites], means)


def outer(root: Array) -> Array:
    return dot(root, root.T)


def shuffled_rows(live: Array, seed: Any) -> Array:
    """The positions of the live rows in random order, then those of the rest."""
    keys = jax.random.bits(jax.random.key(seed), live.shape, jnp.uint32) >> 1
    return jax.lax.sort_key_val(jnp.where(live, keys, jnp.uint32(1 << 31)), jnp.arange(len(live), dtype=jnp.int32))[1]
