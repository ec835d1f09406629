"""Each row's influence on a coefficient, from one gradient by the rows' weights."""

import jax
import numpy as np

import mhglm

rng = np.random.default_rng(0)
groups = np.repeat(np.arange(20), 15)
x = np.column_stack([np.ones(300), rng.normal(size=300)])
y = x @ [1.0, 0.5] + rng.normal(size=20)[groups] + rng.normal(size=300)
x[42, 1], y[42] = 3.0, y[42] - 9  # a recording error


def slope(weights: jax.Array) -> jax.Array:
    return mhglm.estimate(mhglm.group(x, (0,), y, groups, num_groups=20, weights=weights)).fixed[1]


def main() -> tuple[int, float, float]:
    """The most influential row, and the slope's change without it: to first order, and by fitting again."""
    weights = np.ones(300)
    influence = jax.grad(slope)(weights)
    row = int(np.abs(influence).argmax())
    return row, -float(influence[row]), float(slope(weights * (np.arange(300) != row)) - slope(weights))


if __name__ == "__main__":
    print("Without row {}, the slope moves by about {:.3f}; a second fit says {:.3f}.".format(*main()))
