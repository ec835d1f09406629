"""JAX remembers the type that it gave a NumPy array for as long as a trace holds it, even in the other mode."""

import jax
import numpy as np
import pytest

import mhglm

RNG = np.random.default_rng(0)
X, Y, GROUPS = RNG.normal(size=(60, 2)), RNG.integers(2, size=60).astype(float), np.arange(60) // 6
OTHERS, WEIGHTS = np.arange(60) % 6, RNG.integers(1, 3, 60).astype(float)


def grouped(x, z=(0, 1), **options):
    return mhglm.group(x, z, Y, GROUPS, 10, **options)


FITS = {
    "sites": lambda x: mhglm.estimate(grouped(x), "binomial"),
    "quadrature": lambda x: mhglm.estimate(grouped(x, (0,), weights=WEIGHTS, offset=Y), "poisson"),
    "moments": lambda x: mhglm.estimate(grouped(x), method="moments"),
    "laplace": lambda x: mhglm.estimate(grouped(x), method="laplace"),
    "probes": lambda x: mhglm.estimate(
        mhglm.group(x, [(0,), (0,)], Y, [GROUPS, OTHERS], [10, 6], crossed=True),
        method=mhglm.Refined(solver="iterative"),
    ),
    "given": lambda x: mhglm.condition(grouped(x), "binomial", fixed=X[0], random_cov=np.eye(2)),
}


@pytest.mark.parametrize("modes", [(True, False), (False, True)])
@pytest.mark.parametrize(
    "name", [name if name == "sites" else pytest.param(name, marks=pytest.mark.slow) for name in FITS]
)
def test_a_fit_is_traced_in_one_mode_and_its_gradient_in_the_other(name, modes):
    def total(x):
        return jax.tree.leaves(FITS[name](x).random)[0].sum()

    jax.clear_caches()
    alive = []
    for is_wide, function in zip(modes, (total, total if name == "laplace" else jax.grad(total)), strict=True):
        with jax.enable_x64(is_wide):
            alive.append(jax.jit(function).trace(X.copy()))
            assert alive[-1].lower().out_info.dtype == (np.float64 if is_wide else np.float32)
