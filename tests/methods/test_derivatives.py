"""Derivatives of every floating output against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SIZES, Data, differentiable, draw

import mhglm

pytestmark = pytest.mark.slow


def inputs_of(family, seed=0, deviations=(0.9, 0.7)):
    """With empty, one-row and rank-deficient groups, and rows of padding."""
    data, rng = draw(family, seed, deviations), np.random.default_rng(seed)
    weights = rng.uniform(0.5, 2, 240) * (np.arange(240) % 16 > 0)
    y = {"binomial": 0.02 + 0.96 * data.y, "poisson": data.y + 0.1}.get(family, data.y)
    return (data.x, data.x[:, :2].copy(), y, weights, rng.normal(0, 0.2, 240)), data.groups


def with_repeated_values(inputs, groups):
    """Every group's columns are orthogonal and of equal length."""
    x, _, y, _, offset = inputs
    signs = (-1.0) ** np.arange(240)
    x = np.column_stack([x[:, 0], signs, (-1.0) ** (np.arange(240) // 2)])
    return (x, x[:, :2].copy(), y[np.argsort(groups)], np.ones(240), 0 * offset), np.arange(240) // 12


def direction_for(inputs, groups, keep_rank):
    """The moment estimator jumps where a group's rank does, so for it the direction keeps every rank."""
    rng = np.random.default_rng(1)
    dx, dz, *rest = (rng.normal(size=values.shape) for values in inputs)
    if keep_rank:
        dx[:, 0] = 0
        if np.ptp(inputs[0][groups == groups[0], 2]) == 0:
            dx[:, 2] = rng.normal(size=len(SIZES))[groups]
        dz = dx[:, :2]
    rest[1] *= inputs[3] > 0
    return dx, dz, *rest


def outputs(family, method):
    def function(inputs, groups):
        x, z, y, weights, offset = inputs
        found = Data(x, z, y, groups, weights, offset).fit(family, method, throw=False)
        return jnp.concatenate([leaf.ravel() for leaf in differentiable(found)]), found

    return function


def central_difference(function, inputs, direction, step=1e-5):
    ahead, behind = ([v + sign * step * d for v, d in zip(inputs, direction, strict=True)] for sign in (1, -1))
    return (function(tuple(ahead)) - function(tuple(behind))) / (2 * step)


def cases(kind):
    ordinary = inputs_of(kind)
    return [ordinary, inputs_of(kind, 1, (0.9, 0)), inputs_of(kind, 3, (0, 0)), with_repeated_values(*ordinary)]


FITS = [
    ("gaussian", "gaussian", mhglm.Refined(reml=True, tolerance=1e-11)),
    ("gaussian", "gaussian", mhglm.Moments("unweighted", psd="project")),
    ("binomial", "binomial", mhglm.Moments()),
    ("binomial", "binomial", mhglm.Refined(tolerance=1e-11)),
    ("gamma", "gamma", mhglm.Moments()),
    ("gamma", "gamma", mhglm.Refined(tolerance=1e-11)),
    ("poisson", "negative_binomial", mhglm.Refined(tolerance=1e-11)),
]


@pytest.mark.parametrize(("kind", "family", "method"), FITS, ids=lambda value: getattr(value, "name", value))
def test_forward_mode(kind, family, method):
    function = outputs(family, method)
    push = jax.jit(
        lambda inputs, direction, groups: jax.jvp(lambda v: function(v, groups), (inputs,), (direction,), has_aux=True)
    )
    singular = []
    for inputs, groups in cases(kind):
        direction = direction_for(inputs, groups, method.name == "moments")
        _, tangent, found = push(inputs, direction, groups)
        expected = central_difference(lambda v, d=direction, g=groups: push(v, d, g)[0], inputs, direction)
        assert found.status == 0
        np.testing.assert_allclose(tangent, expected, rtol=1e-5, atol=1e-5)
        singular.append(bool(found.singular))
    assert any(singular) and not all(singular)


@pytest.mark.parametrize(("kind", "family", "method"), FITS[2:4], ids=lambda value: getattr(value, "name", value))
def test_vmap_of_reverse_mode(kind, family, method):
    function = outputs(family, method)

    def loss(inputs, groups):
        values, _ = function(inputs, groups)
        return values @ jnp.cos(jnp.arange(len(values)))

    broken = inputs_of(kind)
    broken[0][0][:, 2] = 1
    inputs, groups = jax.tree.map(lambda *leaves: np.stack(leaves), *cases(kind), broken)
    direction = jax.tree.map(
        lambda *leaves: np.stack(leaves),
        *(direction_for(*case, method.name == "moments") for case in [*cases(kind), broken]),
    )
    pull = jax.jit(jax.vmap(jax.value_and_grad(loss)))
    gradients = pull(inputs, groups)[1]
    assert all(np.isfinite(gradient).all() for gradient in gradients)
    along = sum((g * d).reshape(5, -1).sum(axis=1) for g, d in zip(gradients, direction, strict=True))
    np.testing.assert_allclose(
        along[:4], central_difference(lambda v: pull(v, groups)[0], inputs, direction)[:4], rtol=1e-5, atol=1e-5
    )


EXACT_FITS = {
    "one column": ("poisson", "negative_binomial", [(0,)], 1e-5),
    "two columns": ("binomial", "binomial", [(0, 1)], 1e-2),
    "nested": ("gamma", "gamma", [(0,), (0,)], 1e-2),
}


@pytest.mark.parametrize("name", EXACT_FITS)
def test_reverse_mode_through_quadrature(name):
    """The derivative holds the nodes still, so it is as near to the differences as the rule is to the integral."""
    kind, family, columns, tolerance = EXACT_FITS[name]

    def loss(inputs, groups):
        x, z, y, weights, offset = inputs
        levels = [z[:, np.array(own)] for own in columns], y, [groups // 2, groups][-len(columns) :]
        data = mhglm.group(x, *levels, [10, 20][-len(columns) :], weights=weights, offset=offset)
        found = mhglm.estimate(data, family, mhglm.Refined(exact=True, tolerance=1e-10), throw=False)
        values = jnp.concatenate([leaf.ravel() for leaf in differentiable(found)])
        return values @ jnp.cos(jnp.arange(len(values), dtype=float)), found

    pull, singular = jax.jit(jax.value_and_grad(loss, has_aux=True)), []
    for inputs, groups in (inputs_of(kind), inputs_of(kind, 1 if kind == "poisson" else 3, (0, 0))):
        direction, ((_, found), gradients) = direction_for(inputs, groups, False), pull(inputs, groups)
        expected = central_difference(lambda v, g=groups: pull(v, g)[0][0], inputs, direction)
        along = sum(np.sum(g * d) for g, d in zip(gradients, direction, strict=True))
        assert found.status == 0
        np.testing.assert_allclose(along, expected, rtol=tolerance)
        singular.append(bool(found.singular))
    assert singular == [False, True]


def test_a_failed_replicate_spoils_no_shared_gradient_through_quadrature():
    data = draw("binomial")._replace(z=(0,))

    def slopes(x, responses):
        return jax.vmap(lambda y: data._replace(x=x, y=y).fit("binomial", throw=False).fixed[1])(responses)

    pull = jax.jit(jax.grad(lambda x, responses: slopes(x, responses).sum()))
    twice, once = (pull(data.x, np.stack([data.y, other])) for other in (data.y, data.y * np.nan))
    assert np.abs(twice).max() > 0.01
    np.testing.assert_allclose(2 * once, twice, atol=1e-12)
