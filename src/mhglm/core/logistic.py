"""Short cuts for the commonest model, single trials under the logit: fused site updates, and single precision."""

import math
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from . import compilation
from .basis import Setting, Whitened, whiten
from .engines import Engine, Traced
from .sites import RowSums, Sites, cautious_precision, deviation_of, gauss_hermite, is_near, matched_precision, moved
from .tiles import Rows, Shard, stored

_COARSE_ROWS = 200_000  # from which the default tolerance is far above the rounding of single precision
_NARROW_ROWS = 1 << 14  # in a shard, and so in a group: a larger one would magnify that rounding
_ROUGH_NODES = 4
_recast = jax.lax.bitcast_convert_type


def applies(setting: Setting) -> bool:
    return setting.family.name == "binomial" and setting.family.link == "logit" and not setting.structure.weighted


def may_be_coarse(engine: Engine, setting: Setting) -> bool:
    """Whether the costliest loops may run in single precision. A trace does not know the number of rows."""
    if not applies(setting) or isinstance(engine, Traced) or setting.dtype != np.float64:
        return False
    return int(setting.survey.nobs) > _COARSE_ROWS


def can_narrow(shard: Shard) -> bool:
    """Whether single precision is safe for all work on these rows. An offset may be large, and cancel the effects."""
    return shard.offset is None and shard.y.size <= _NARROW_ROWS


def narrowed(shard: Shard, setting: Setting) -> tuple[Shard | Whitened, None]:
    if not can_narrow(shard):
        return shard, None
    rows = whiten(shard, setting)
    return Whitened(shard._replace(columns=rows.columns.astype(np.float32), y=rows.y.astype(np.float32))), None


def rough_is_enough(length: Array, blur: Array, setting: Setting) -> Array:
    """Whether a step of this many standard errors dwarfs both the tolerance and the error of a few nodes."""
    error = 10 * jnp.sqrt(setting.survey.groups[-1].astype(blur.dtype)) * blur**_ROUGH_NODES
    return length > jnp.maximum(error, 50 * setting.tolerance)


def _tilt(nodes: int, centre: Array, variance: Array, tau: Array, site_slope: Array) -> tuple[Array, Array, Array]:
    """The tilted means of slope and of curvature + slope², and the log of the mass. XLA makes one loop of all nodes."""
    deviation, terms = deviation_of(variance), []
    for position, weight in zip(*gauss_hermite(nodes, centre.dtype), strict=True):
        shift = position * deviation
        odds = jnp.exp(jnp.minimum(-centre - shift, 30))
        chance = 1 / (1 + odds)
        failure = odds * chance  # 1 - chance would lose its digits
        weight = weight * chance * jnp.exp(jnp.minimum(shift * (tau * shift / 2 - site_slope), 30))
        slope = failure - site_slope + tau * shift
        terms.append((weight, weight * slope, weight * (slope * slope - chance * failure + tau)))
    mass, first, second = (reduce(jnp.add, parts) for parts in zip(*terms, strict=True))
    return first / mass, second / mass, jnp.log(mass)


def _packed_tilt(nodes: int, *inputs: Array) -> Array:
    """Three results in single precision as one complex number: a loop has one output, and two would repeat the work."""
    first, second, third = _tilt(nodes, *inputs)
    high, low = (_recast(value, np.uint32).astype(np.uint64) for value in (first, second))
    return jax.lax.complex(_recast(high << 32 | low, np.float64), third.astype(np.float64))


def _unpacked(packed: Array) -> tuple[Array, Array, Array]:
    bits = _recast(packed.real, np.uint64)
    first, second = (_recast(half.astype(np.uint32), np.float32) for half in (bits >> 32, bits))
    return first, second, packed.imag


@compilation.kernel
def update_sites(
    rows: Rows,
    sites: Sites,
    posterior: tuple[Array, Array],
    damping: Array,
    rough: Array | None,
    setting: Setting,
    rule: compilation.Static,
) -> tuple[Sites, Array, RowSums]:
    """As `sites.update_sites`, but not for derivatives.

    Unless `rough` is None the quadrature is in single precision, and where it is true, on a few nodes.
    """
    nodes, dtype = rule.value, rows.y.dtype if rough is None else np.dtype(np.float32)
    mean, variance = posterior[0], jnp.maximum(posterior[1], 0)
    # With a sign folded into η, the likelihood is the chance of success times exp(-shortfall·η).
    sign = jnp.where(rows.y > 0.5, 1, -1).astype(mean.dtype)
    shortfall, centre = jnp.where(rows.y > 0.5, 1 - rows.y, rows.y), sign * (mean + rows.offset)
    wide = centre, variance, sites.tau, sign * (sites.nu - sites.tau * mean) + shortfall, shortfall
    *inputs, narrow_shortfall = (value.astype(dtype) for value in wide)

    if rough is None:
        pair = stored(lambda: jax.lax.complex(*_tilt(nodes, *inputs)[:2]), rows.tree)
        first, second, log_mass = pair.real, pair.imag, stored(lambda: _tilt(nodes, *inputs)[2], rows.tree)
    else:
        few, all_nodes = (partial(_packed_tilt, count) for count in (min(nodes, _ROUGH_NODES), nodes))
        first, second, log_mass = _unpacked(jax.lax.cond(rough, few, all_nodes, *inputs))

    def changes() -> Array:
        """Of the precision, and of the slope at the mean."""
        centre, variance, tau, site_slope = inputs
        matched = jnp.maximum(matched_precision(tau, second - first**2, variance, 1), 0) - tau
        _, failure, curvature = setting.family.derivatives(jnp.ones_like(centre), centre)
        cautious = cautious_precision(-curvature, failure - narrow_shortfall, curvature) - tau
        near, pull = is_near(failure - site_slope, variance, 1), first * (1 + matched * variance)
        return jax.lax.complex(jnp.where(near, matched, cautious), jnp.where(near, pull, failure - site_slope))

    both = stored(changes, rows.tree)
    tau, slope = (jnp.where(rows.live, part, 0).astype(mean.dtype) for part in (both.real, both.imag))
    new, sketch = moved(rows, sites, Sites(tau, sign * slope + tau * mean), mean, variance, damping.astype(mean.dtype))
    terms = log_mass - math.log(gauss_hermite(nodes, dtype)[1].sum(dtype=float)) - shortfall * centre
    zero, leverage = jnp.zeros((), setting.dtype), sites.tau * variance
    loglik, *spread = (rows.total(part).astype(setting.dtype) for part in (terms, leverage, leverage * variance))
    return new, sketch.astype(setting.dtype), RowSums(loglik, zero, zero, zero, zero, *spread)
