"""An Equinox network learns the features of a hierarchical model, by gradients through the fit."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import mhglm

GROUPS, ROWS = 40, 1000


def draw() -> tuple[tuple, tuple]:
    """Each group has its own slope on a curve that the model is not told of."""
    rng = np.random.default_rng(0)
    inputs, groups = rng.uniform(-2, 2, (2 * ROWS, 2)), rng.integers(GROUPS, size=2 * ROWS)
    curve = np.sin(2 * inputs[:, 0]) + np.abs(inputs[:, 1])
    y = rng.normal(size=GROUPS)[groups] + rng.normal(1, 1, GROUPS)[groups] * curve + rng.normal(0, 0.3, 2 * ROWS)
    return (inputs[:ROWS], y[:ROWS], groups[:ROWS]), (inputs[ROWS:], y[ROWS:], groups[ROWS:])


def with_intercept(features: jax.Array) -> jax.Array:
    return jnp.column_stack([jnp.ones(len(features)), features])


def fit(features: jax.Array, y: np.ndarray, groups: np.ndarray) -> mhglm.Estimate:
    x = with_intercept(features)
    return mhglm.estimate(mhglm.group(x, tuple(range(x.shape[1])), y, groups, num_groups=GROUPS))


def main() -> dict[str, float]:
    (inputs, y, groups), (new_inputs, new_y, new_groups) = draw()
    network = eqx.nn.MLP(2, 1, 32, 2, jax.nn.tanh, key=jax.random.key(0))
    optimizer = optax.adam(0.02)

    @eqx.filter_jit
    def train(network: eqx.nn.MLP, state: optax.OptState) -> tuple[eqx.nn.MLP, optax.OptState]:
        gradient = eqx.filter_grad(lambda network: -fit(jax.vmap(network)(inputs), y, groups).loglik)(network)
        updates, state = optimizer.update(gradient, state)
        return eqx.apply_updates(network, updates), state

    state = optimizer.init(eqx.filter(network, eqx.is_array))
    for _ in range(150):
        network, state = train(network, state)

    errors = {}
    for name, features in (("linear", jnp.asarray), ("learned", jax.vmap(network))):
        x = with_intercept(features(new_inputs))
        predicted = fit(features(inputs), y, groups).predict(x, x, new_groups)
        errors[name] = float(jnp.mean((predicted - new_y) ** 2))
    return errors


if __name__ == "__main__":
    for name, error in main().items():
        print(f"{name} features: held-out mean squared error {error:.3f}")
