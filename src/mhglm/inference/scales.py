"""Scales other than the link's, and what a difference on the link's becomes on them."""

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from mhglm.errors import InputError
from mhglm.formula.inversion import Step

WithSlope = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_INF = math.inf
# For each function of a `Step`: the interval on which it is monotone, and its value and slope at t for the constant c.
_FUNCTIONS: dict[str, tuple[float, float, Callable[[np.ndarray, float], tuple]]] = {
    "plus": (-_INF, _INF, lambda t, c: (t + c, 1)),
    "times": (-_INF, _INF, lambda t, c: (t * c, c)),
    "power": (0, _INF, lambda t, c: (np.abs(t) ** c, c * np.abs(t) ** (c - 1))),
    "root": (-_INF, _INF, lambda t, c: (np.sign(t) * np.abs(t) ** c, c * np.abs(t) ** (c - 1))),
    "exp": (-_INF, _INF, lambda t, _: (np.exp(t), np.exp(t))),
    "log": (0, _INF, lambda t, _: (np.log(t), 1 / t)),
    "plogis": (-_INF, _INF, lambda t, _: (1 / (1 + np.exp(-t)), 1 / (2 + 2 * np.cosh(t)))),
    "qlogis": (0, 1, lambda t, _: (np.log(t) - np.log1p(-t), 1 / (t * (1 - t)))),
    "sin": (-math.pi / 2, math.pi / 2, lambda t, _: (np.sin(t), np.cos(t))),
    "cos": (0, math.pi, lambda t, _: (np.cos(t), -np.sin(t))),
    "tan": (-math.pi / 2, math.pi / 2, lambda t, _: (np.tan(t), np.cos(t) ** -2)),
    "sinh": (-_INF, _INF, lambda t, _: (np.sinh(t), np.cosh(t))),
    "tanh": (-_INF, _INF, lambda t, _: (np.tanh(t), np.cosh(t) ** -2)),
    "asinh": (-_INF, _INF, lambda t, _: (np.arcsinh(t), (1 + t**2) ** -0.5)),
    "atanh": (-1, 1, lambda t, _: (np.arctanh(t), 1 / (1 - t**2))),
}
_Form = Literal["linear", "exponential", "logistic"]
_LINK_FORMS: dict[str, _Form] = {"identity": "linear", "log": "exponential", "logit": "logistic"}
_NEXT_FORMS: dict[tuple[_Form | None, str], _Form] = {
    ("linear", "plus"): "linear",
    ("linear", "times"): "linear",
    ("linear", "exp"): "exponential",
    ("linear", "plogis"): "logistic",
    ("exponential", "times"): "exponential",
    ("exponential", "power"): "exponential",
    ("exponential", "root"): "exponential",
    ("exponential", "log"): "linear",
    ("logistic", "times"): "logistic",
}


class Scale(NamedTuple):
    """From η, through the link's inverse and then the steps."""

    link: str = "identity"
    link_mean: WithSlope = lambda eta: (eta, np.ones_like(eta))
    steps: Sequence[Step] = ()

    def with_slope(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A value that a transform cannot take, as a bound may be, counts as the nearest that it can."""
        values, slopes = self.link_mean(eta)
        with np.errstate(all="ignore"):
            for step in self.steps:
                low, high, function = _FUNCTIONS[step.function]
                values, slope = function(np.clip(values, low, high), step.constant)
                slopes = slopes * slope
        return values, slopes

    def of_differences(self) -> tuple["Scale", float, str]:
        """The scale for r (η₁ - η₂), the rate r, and the sign that joins a pair's labels.

        If the mean is a + r η, that is the difference of two. If it is a exp(r η), or its odds are, it is the log of
        their ratio. Under any other form, a comparison depends on more than η₁ - η₂.
        """
        form, rate = _LINK_FORMS.get(self.link), 1.0
        for step in self.steps:
            if (form, step.function) in (("linear", "times"), ("exponential", "power"), ("exponential", "root")):
                rate *= step.constant
            form = _NEXT_FORMS.get((form, step.function))
        if form is None:
            raise InputError(
                "Differences on the link's scale have no meaning on this response's: they are neither its differences "
                'nor its ratios. Use kind="link".'
            )
        return (Scale(), rate, "-") if form == "linear" else (Scale(steps=[Step("exp")]), rate, "/")
