"""A user's family is one small class."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax.scipy.special import gammaln
from support import assert_same, draw

import mhglm


@dataclass(frozen=True)
class Geometric(mhglm.Family):
    link: str = "log"
    name, links = "geometric", ("log",)

    def kernel(self, y, eta):
        return y * eta - (y + 1) * jnp.logaddexp(0, eta)

    def constant(self, y, weights):
        return jnp.zeros_like(y)

    def variance(self, mean):
        return mean + mean**2

    def accepts(self, y):
        return y >= 0

    def start_mean(self, y, weights):
        return y + 0.5


@dataclass(frozen=True)
class Pascal(Geometric):
    shape: object = None

    @property
    def estimates_shape(self):
        return self.shape is None

    def at(self, overdispersion):
        return replace(self, shape=1 / overdispersion)

    def kernel(self, y, eta):
        return y * eta - (y + self.shape) * jnp.log(self.shape + jnp.exp(eta))

    def constant(self, y, weights):
        rising = gammaln(y + self.shape) - gammaln(self.shape)
        return weights * (rising - gammaln(y + 1) + self.shape * jnp.log(self.shape))

    def variance(self, mean):
        return mean + mean**2 / self.shape


def test_with_no_parameter():
    data = draw("poisson")
    assert_same(data.fit(Geometric()), replace(data.fit(mhglm.NegativeBinomial(shape=1)), shape=None), 1e-7)


def test_with_a_shape_to_estimate():
    data = draw("poisson")
    assert_same(data.fit(Pascal()), data.fit("negative_binomial"), 1e-7)
