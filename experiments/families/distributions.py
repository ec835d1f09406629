"""The families as SciPy has them. It shares no code with mhglm."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

LATENT = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}
_MEANS = {"identity": np.asarray, "log": np.exp, "sqrt": np.square} | {name: own.cdf for name, own in LATENT.items()}


class Response(NamedTuple):
    """Ordinal categories count from 1."""

    family: str
    link: str
    thresholds: Any = None
    zero_probability: Any = 0.0
    shape: Any = None
    dispersion: Any = None

    def _given(self, eta: np.ndarray) -> Any:
        mean, shape, dispersion = _MEANS[self.link](eta), self.shape, self.dispersion
        return {
            "gaussian": lambda: stats.norm(mean, np.sqrt(dispersion)),
            "gamma": lambda: stats.gamma(1 / dispersion, scale=mean * dispersion),
            "beta": lambda: stats.beta(mean * shape, (1 - mean) * shape),
            "binomial": lambda: stats.bernoulli(mean),
            "poisson": lambda: stats.poisson(mean),
            "negative_binomial": lambda: stats.nbinom(shape, shape / (shape + mean)),
        }[self.family.removeprefix("zero_inflated_")]()

    def cdf(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        if self.family == "ordinal":
            return LATENT[self.link].cdf(np.r_[-np.inf, self.thresholds, np.inf][y.astype(int)] - eta)
        return self.zero_probability * (y >= 0) + (1 - self.zero_probability) * self._given(eta).cdf(y)

    def log_density(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", over="ignore"):
            if self.family == "ordinal":
                return np.log(np.maximum(self.cdf(y, eta) - self.cdf(y - 1, eta), np.finfo(float).tiny))
            given = self._given(eta)
            own = np.log1p(-self.zero_probability) + (given.logpmf if hasattr(given.dist, "pmf") else given.logpdf)(y)
            return np.logaddexp(own, special.xlogy(1, self.zero_probability * (y == 0)))

    def draw(self, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self.family == "ordinal":
            return 1.0 + np.digitize(LATENT[self.link].rvs(eta, random_state=rng), self.thresholds)
        return np.where(rng.random(eta.shape) < self.zero_probability, 0.0, self._given(eta).rvs(random_state=rng))
