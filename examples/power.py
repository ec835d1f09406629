"""A power study: every replicate of a trial is simulated and fitted at once, by vmap."""

import jax
import jax.numpy as jnp

import mhglm

CLINICS, PATIENTS, REPLICATES = 30, 300, 400


def is_significant(key: jax.Array, effect: jax.Array) -> jax.Array:
    """Half of the clinics get the treatment. Each replicate has its own clinic sizes."""
    keys = jax.random.split(key, 3)
    clinic = jax.random.randint(keys[0], (PATIENTS,), 0, CLINICS)
    x = jnp.column_stack([jnp.ones(PATIENTS), (clinic % 2).astype(float)])
    y = (
        effect * x[:, 1]
        + 0.5 * jax.random.normal(keys[1], (CLINICS,))[clinic]
        + jax.random.normal(keys[2], (PATIENTS,))
    )
    fit = mhglm.estimate(mhglm.group(x, (0,), y, clinic, num_groups=CLINICS), throw=False)
    return (fit.status == mhglm.Status.OK) & (jnp.abs(fit.fixed[1]) > 1.96 * jnp.sqrt(fit.fixed_cov[1, 1]))


def main() -> dict[float, float]:
    study = jax.jit(jax.vmap(is_significant, (0, None)))
    keys = jax.random.split(jax.random.key(0), REPLICATES)
    return {effect: float(study(keys, effect).mean()) for effect in (0.0, 0.3, 0.6, 0.9)}


if __name__ == "__main__":
    for effect, power in main().items():
        print(f"effect {effect}: power {power:.0%}")
