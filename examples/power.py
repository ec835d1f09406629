"""A power study: every replicate of a trial is simulated and fitted at once, by vmap."""

import jax
import jax.numpy as jnp
from scipy import stats

import mhglm

CLINICS, PATIENTS, REPLICATES = 12, 240, 1000


def t_test(key: jax.Array, effect: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Its statistic and degrees of freedom. Half of the clinics are treated, and each replicate has its own sizes."""
    keys = jax.random.split(key, 3)
    clinic = jax.random.randint(keys[0], (PATIENTS,), 0, CLINICS)
    x = jnp.column_stack([jnp.ones(PATIENTS), (clinic % 2).astype(float)])
    y = (
        effect * x[:, 1]
        + 0.5 * jax.random.normal(keys[1], (CLINICS,))[clinic]
        + jax.random.normal(keys[2], (PATIENTS,))
    )
    data = mhglm.group(x, (0,), y, clinic, num_groups=CLINICS)
    fit = mhglm.estimate(data, method=mhglm.Refined(reml=True), throw=False)  # After ML, the test would be too bold.
    return jnp.where(fit.status == mhglm.Status.OK, fit.fixed[1] / fit.fixed_se[1], 0), fit.fixed_df[1]


def main() -> dict[float, float]:
    study = jax.jit(jax.vmap(t_test, (0, None)))
    keys, power = jax.random.split(jax.random.key(0), REPLICATES), {}
    for effect in (0.0, 0.3, 0.6, 0.9):
        statistics, degrees = study(keys, effect)
        power[effect] = float((2 * stats.t.sf(abs(statistics), degrees) < 0.05).mean())
    return power


if __name__ == "__main__":
    for effect, power in main().items():
        print(f"effect {effect}: power {power:.0%}")
