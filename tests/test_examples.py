"""The examples, in JAX's default precision."""

import jax
import pytest
from scipy import stats

from examples import influence, learned_features, power


@pytest.fixture(autouse=True)
def single_precision():
    with jax.enable_x64(False):
        yield


def test_power_follows_the_textbook_formula():
    error = (4 * (0.25 + 1 / 10) / 30) ** 0.5
    for effect, found in power.main().items():
        assert found == pytest.approx(
            stats.norm.sf(1.96, effect / error) + stats.norm.cdf(-1.96, effect / error), abs=0.07
        )


def test_learned_features_beat_linear_ones():
    with jax.numpy_dtype_promotion("standard"):  # Optax's Adam needs it.
        errors = learned_features.main()
    assert errors["learned"] < 0.3 * errors["linear"]


def test_influence_finds_the_bad_row():
    row, first_order, exact = influence.main()
    assert row == 42 and first_order == pytest.approx(exact, rel=0.15)
