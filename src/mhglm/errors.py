"""How a fit ended, and the errors and warnings that report it."""

import enum
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

MISLEADING = 0.2  # standard errors: an interval of 95% that is further off covers under 94.5% of the time


class InputError(ValueError):
    """The data or the arguments cannot be fitted. The message names the cause and the remedy.

    It is a `ValueError`.
    """


class ConvergenceError(RuntimeError):
    """An iteration stopped before it converged. The message names the remedies.

    It is a `RuntimeError`.
    """


class FitWarning(UserWarning):
    """The fit is usable, but it is not quite the one that was asked for."""


class Status(enum.IntEnum):
    """How a fit ended. Of several problems, the one with the highest value is reported.

    `OK` is a converged fit, and `APPROXIMATE` one that may be over 0.2 standard errors from the exact maximum of the
    likelihood. `PARTLY_IDENTIFIED` and `REGULARIZED` are fits under a weak prior. Above those the numbers mean nothing.
    `message` gives the cause and the remedy.
    """

    APPROXIMATE = -1
    OK = 0
    PARTLY_IDENTIFIED = 1
    REGULARIZED = 2
    NOT_CONVERGED = 3
    COVARIANCE_UNIDENTIFIED = 4
    DISPERSION_UNIDENTIFIED = 5
    FIXED_UNIDENTIFIED = 6
    TOO_FEW_GROUPS = 7
    RESPONSE_OUT_OF_RANGE = 8
    GROUPS_NOT_NESTED = 9
    GROUP_OUT_OF_RANGE = 10
    NEGATIVE_WEIGHT = 11
    NON_FINITE_INPUT = 12
    INVALID_PARAMETERS = 13
    EMPTY_CATEGORY = 14
    MEAN_OUT_OF_RANGE = 15
    WEIGHTS_NOT_KNOWN = 16
    CONSTANT_RESPONSE = 17
    PARAMETERS_UNIDENTIFIED = 18
    BAD_START = 19

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.APPROXIMATE: (
        "The fit converged, but its likelihood is approximate, and it may be over 0.2 standard errors from the exact "
        "maximum: see `approximation_error`. Try `Refined(exact=True)`, or simplify the random effects."
    ),
    Status.OK: "The fit converged.",
    Status.PARTLY_IDENTIFIED: (
        "The data identify only part of the random-effect covariance, or too weakly for the iteration to settle: a "
        "random slope varies too little within groups, or the groups are too small. A weak prior sets the rest. "
        "Remove that slope, or use a diagonal covariance."
    ),
    Status.REGULARIZED: (
        "The likelihood has no finite maximum: the response is separated by the predictors or the groups. The "
        "estimates are those under a weak prior. Remove the separating term, simplify the random effects or add data."
    ),
    Status.NOT_CONVERGED: (
        "The iteration did not converge. Raise the method's `max_steps`, use float64, try the log link, or "
        "simplify the random effects. With crossed factors, try more `probes` or the direct solver."
    ),
    Status.COVARIANCE_UNIDENTIFIED: (
        "The data cannot identify the random-effect covariance: a column of `z` is zero, collinear with the "
        "others, or varies too little within groups; or two terms or factors describe the same variation. Remove that "
        "slope or term, or use a diagonal covariance."
    ),
    Status.DISPERSION_UNIDENTIFIED: (
        "The data cannot identify the dispersion: the groups' own effects fit every row exactly, or too nearly "
        "for this precision. Use fewer random effects, data with more rows in a group, or float64. If the rows' "
        "variances are known, give the family `dispersion=1`, and their inverses as weights."
    ),
    Status.FIXED_UNIDENTIFIED: (
        "The data cannot identify the fixed effects: the columns of `x` are collinear, or outnumber the "
        "rows. Remove the redundant columns. An ordinal model's thresholds count as an intercept."
    ),
    Status.TOO_FEW_GROUPS: (
        "Fewer than two groups have a row of positive weight. Check `groups` and `weights`, or fit a model "
        "without random effects."
    ),
    Status.RESPONSE_OUT_OF_RANGE: (
        "`y` lies outside the family's range: binomial takes 0 to 1 (proportions, with the trials as "
        "`weights`), counts and Tweedie responses are not negative, gamma and inverse Gaussian ones are positive, and "
        "ordinal ones are among the `categories`. Beta takes only values strictly between 0 and 1: move those of n "
        "rows inwards as (y * (n - 1) + 0.5) / n, or use quasibinomial."
    ),
    Status.GROUPS_NOT_NESTED: (
        "An inner group of `groups` has rows in more than one outer group. If the factors are nested, give "
        "each inner group its own code. Crossed factors need `crossed=True`."
    ),
    Status.GROUP_OUT_OF_RANGE: "`groups` has a code outside [0, num_groups). Recode it or raise `num_groups`.",
    Status.NEGATIVE_WEIGHT: "`weights` has a negative value. Use weights of zero or more.",
    Status.NON_FINITE_INPUT: (
        "`x`, `z`, `y`, `weights` or `offset` holds NaN or infinity. Remove those rows or give them weight 0."
    ),
    Status.INVALID_PARAMETERS: (
        "The given parameters define no model. All must be finite, `random_cov` symmetric and positive semidefinite, "
        "`dispersion` and `shape` positive, `thresholds` rising, and `zero_probability` in [0, 1). One that the family "
        "fixes must have the family's value."
    ),
    Status.EMPTY_CATEGORY: (
        "One of the ordinal family's `categories` has no rows, so the data cannot place its thresholds. Leave it out."
    ),
    Status.MEAN_OUT_OF_RANGE: (
        "Some rows' means reach the end of the family's range under this link: a rate of 0, or a probability of 1. Use "
        "the family's default link, which keeps every mean in range."
    ),
    Status.WEIGHTS_NOT_KNOWN: (
        "The bootstrap draws as many rows as this family's weights count, so those and the groups cannot be traced. "
        "Call it outside jit, or write the rows out."
    ),
    Status.CONSTANT_RESPONSE: "Every row has the same response, such as zero, so there is nothing to estimate.",
    Status.PARAMETERS_UNIDENTIFIED: (
        "The data cannot identify the parameters: one changes no row's density, or several change it only together. "
        "Remove one, or hold it at a value."
    ),
    Status.BAD_START: (
        "At the start, the log density or one of its first two derivatives is not finite in some row; or it has no "
        "curvature in any, as at a kink. Give another `start`, or a smooth density that holds for every response."
    ),
}


def worst_status(problems: Mapping[Status, Any]) -> jax.Array:
    """The highest status whose condition holds."""
    return jnp.max(jnp.stack([jnp.asarray(found, jnp.int32) * int(s) for s, found in problems.items()]))


def raise_for(status: Status, stacklevel: int = 4, message: str | None = None) -> None:
    """Warns of a fit that is approximate or under a prior, and raises the error of one that failed."""
    message = message or status.message
    if status in (Status.APPROXIMATE, Status.PARTLY_IDENTIFIED, Status.REGULARIZED):
        warnings.warn(message, FitWarning, stacklevel=stacklevel)
    elif status == Status.NOT_CONVERGED:
        raise ConvergenceError(message)
    elif status != Status.OK:
        raise InputError(message)
