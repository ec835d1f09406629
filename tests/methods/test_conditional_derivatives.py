"""The derivatives of `condition` against finite differences, inside the cone of covariances and on its boundary."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import CROSSED_SIZES, CROSSED_Z, draw_crossed
from jax.flatten_util import ravel_pytree
from support import NESTED_Z, SIZES, draw, draw_nested

import mhglm
from mhglm import Refined

pytestmark = pytest.mark.slow

STEP = 1e-5


@dataclasses.dataclass(frozen=True)
class Case:
    family: object
    drawn: str
    z: tuple = (0, 1)
    structure: str = "single"
    # The gradient holds the sites still, so it is off by the error of their rule, which many nodes remove.
    method: Refined = dataclasses.field(default_factory=lambda: Refined(nodes=40))
    others: tuple = ()
    with_effects: bool = False


CASES = {
    "linear": Case("gaussian", "gaussian", others=("dispersion",), with_effects=True),
    "sites": Case("binomial", "binomial"),
    "sites-effects": Case("binomial", "binomial", with_effects=True),
    "sites-shape": Case("negative_binomial", "poisson", others=("shape",)),
    "not-log-concave": Case(mhglm.InverseGaussian("log"), "gamma", method=Refined(), others=("dispersion",)),
    "quadrature": Case("binomial", "binomial", (0,), with_effects=True),
    "quadrature-dispersion": Case("gamma", "gamma", (0,), others=("dispersion",)),
    "product-rule": Case("binomial", "binomial", method=Refined(exact=True)),
    "nested": Case("gaussian", "gaussian", structure="nested", others=("dispersion",)),
    "crossed": Case("gaussian", "gaussian", structure="crossed", others=("dispersion",)),
    "iterative": Case("gaussian", "gaussian", structure="crossed", method=Refined(solver="iterative")),
}


@functools.cache
def problem(name):
    """A function of the parameters and the data; a point; and its gradient, with its change along a direction."""
    case, rng = CASES[name], np.random.default_rng(1)
    if case.structure == "single":
        (x, _, y, groups, *_), z, sizes = draw(case.drawn), [case.z], [len(SIZES)]
        groups = [groups]
    elif case.structure == "nested":
        (x, _, y, groups, sizes), z = draw_nested(4), NESTED_Z
    else:
        (x, _, y, groups), z, sizes = draw_crossed(), CROSSED_Z[:2], CROSSED_SIZES[:2]
        groups = groups[:2]
    covs = [0.3 * np.eye(len(own)) + 0.2 for own in z]
    parameters = {"fixed": np.full(x.shape[1], 0.2), "random_cov": covs} | dict.fromkeys(case.others, 0.8)
    rows = {"x": x, "weights": rng.uniform(1, 2, len(y)), "offset": rng.normal(0, 0.2, len(y))}
    rows |= {"y": y} if case.drawn in ("gaussian", "gamma") else {}

    def value(parameters, rows):
        named = {"y": y} | rows
        data = mhglm.group(z=z, groups=groups, num_groups=sizes, crossed=case.structure == "crossed", **named)
        found = mhglm.condition(data, case.family, **parameters, method=case.method)
        return found.loglik + (
            jnp.sum(jnp.sin(ravel_pytree((found.random, found.random_var))[0])) if case.with_effects else 0
        )

    @jax.jit
    def derivatives(parameters, rows, direction):
        both, change = jax.jvp(lambda own: jax.value_and_grad(value, (0, 1))(own, rows), (parameters,), (direction,))
        return *both, change[1][0]

    return derivatives, parameters, rows


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def moved(tree, direction, step):
    return jax.tree.map(lambda at, by: at + step * by, tree, direction)


def random_like(tree, rng):
    return jax.tree.map(lambda leaf: rng.normal(size=np.shape(leaf)), tree)


@pytest.mark.parametrize("name", CASES)
def test_first_and_second_derivatives(name):
    (derivatives, parameters, rows), rng = problem(name), np.random.default_rng(2)
    direction = random_like(parameters, rng)
    _, (by_parameters, by_rows), second = derivatives(parameters, rows, direction)
    above, below = (derivatives(moved(parameters, direction, step), rows, direction) for step in (STEP, -STEP))
    assert flat(by_parameters) @ flat(direction) == pytest.approx(float(above[0] - below[0]) / (2 * STEP), rel=1e-6)
    expected = (flat(above[1][0]) - flat(below[1][0])) / (2 * STEP)
    np.testing.assert_allclose(flat(second), expected, rtol=0, atol=1e-6 * np.abs(expected).max())

    for key in rows:
        along = jax.tree.map(np.zeros_like, rows) | {key: rows[key] * rng.normal(size=rows[key].shape)}
        above, below = (derivatives(parameters, moved(rows, along, step), direction)[0] for step in (STEP, -STEP))
        assert flat(by_rows) @ flat(along) == pytest.approx(float(above - below) / (2 * STEP), rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("rank", [0, 1])
@pytest.mark.parametrize("name", [name for name in CASES if name != "not-log-concave"])
def test_on_the_boundary_the_derivatives_are_the_limits_from_inside(name, rank):
    derivatives, parameters, rows = problem(name)
    covs = [np.full_like(cov, 0.5 * rank * (len(cov) > 1)) for cov in parameters["random_cov"]]
    parameters = parameters | {"random_cov": covs}
    inward = jax.tree.map(np.zeros_like, parameters) | {"random_cov": [np.eye(len(cov)) for cov in covs]}
    at, near, far = (derivatives(moved(parameters, inward, step), rows, inward) for step in (0, STEP, 2 * STEP))
    assert np.isfinite(flat(at)).all()
    mean_slope = (flat(at[1][0]) + flat(near[1][0])) @ flat(inward) / 2
    assert mean_slope == pytest.approx(float(near[0] - at[0]) / STEP, rel=1e-4)
    if name == "iterative":  # Its solves' tolerance swamps a second derivative by a variance of zero.
        return
    second = (4 * flat(near[1][0]) - 3 * flat(at[1][0]) - flat(far[1][0])) / (2 * STEP)
    np.testing.assert_allclose(flat(at[2]), second, rtol=0, atol=1e-2 * np.abs(second).max())


def test_with_the_default_rule_the_gradient_is_close_and_reverse_mode_gives_the_hessian():
    data = draw("binomial").grouped()

    def loglik(point):
        return mhglm.condition(data, "binomial", fixed=point[2:], random_cov=jnp.diag(point[:2])).loglik

    point, both = np.array([0.8, 0.4, 0.3, 0.5, -0.4]), jax.jit(jax.value_and_grad(loglik))
    pairs = [(both(point + step), both(point - step)) for step in STEP * np.eye(len(point))]
    gradient, hessian = (np.array([above[k] - below[k] for above, below in pairs]) / (2 * STEP) for k in range(2))
    np.testing.assert_allclose(both(point)[1], gradient, rtol=0, atol=1e-5 * np.abs(gradient).max())
    np.testing.assert_allclose(jax.jit(jax.jacrev(jax.grad(loglik)))(point), hessian.T, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("family", "z", "first"), [("gaussian", (0, 1), 1), ("binomial", (0,), 1), ("binomial", (0, 1), 0)]
)
def test_second_derivatives_survive_the_loop_over_shards_and_a_users_own(family, z, first):
    """The first is by a coefficient or by the variance, and the second by the variance."""
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(700, 20, 2)), 1.0 * (rng.random((700, 20)) < rng.random((700, 1)))
    data = mhglm.group_padded(x, z, y)
    assert sum(len(stack.y) for stack in data.stacks) > 1

    def loglik(pair):
        return mhglm.condition(data, family, fixed=jnp.full(2, pair[0]), random_cov=pair[1] * jnp.eye(len(z))).loglik

    def total(*pair):
        batch = [jnp.full((2, 2), own) for own in pair]
        return jnp.sum(jax.lax.map(lambda own: jax.lax.map(loglik, own), batch) ** 2)

    both = jax.jit(jax.value_and_grad(jax.grad(total, first), 1))
    above, below = (both(0.1, 0.3 + step)[0] for step in (STEP, -STEP))
    assert float(both(0.1, 0.3)[1]) == pytest.approx(float(above - below) / (2 * STEP), rel=1e-6)
