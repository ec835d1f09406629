"""A fitted model's linear predictor for rows, and the responses that follow from it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.errors import InputError
from mhglm.families.base import Family
from mhglm.families.calculus import with_slope
from mhglm.families.names import is_built_in
from mhglm.families.predictors import MAIN
from mhglm.families.weights import repeats_rows
from mhglm.formula.inversion import Step, way_back
from mhglm.formula.response import BINOMIAL, ORDINAL, response_name
from mhglm.formula.rows import ModelMatrices
from mhglm.formula.syntax import title
from mhglm.inference.levels import normal_quantile, tails
from mhglm.inference.scales import Scale
from mhglm.methods import estimate as methods
from mhglm.methods.estimate import Estimate, Inputs, parameters_alone, theta_of
from mhglm.model.record import Codes, Record, elementwise, in_float64, row_blocks
from mhglm.runtime import compilation

_DRAWS = 2000
# How far inside a bounded link's range η is kept: for a bound, and as a share of its own value for a draw.
_LEAST_MARGIN, _DRAWN_MARGIN = 1e-300, 1e-9


def linear_predictor(
    record: Record, rows: ModelMatrices, codes: Codes, means: Sequence[Any] | None = None, name: str = MAIN
) -> np.ndarray:
    """With the random effects of the factors in `codes`: by default, the fitted ones. They may be a batch."""
    design = record.design
    eta = rows.x @ (np.asarray(record.estimate.fixed) * [column.predictor == name for column in design.estimated])
    if (offset := rows.offset if name == MAIN else (rows.offsets or {}).get(name)) is not None:
        eta += offset
    for groups, effects in zip(record.hierarchy, means or record.estimate.random, strict=True):
        if groups.name in codes:
            by_term = (
                design.random[groups.name].columns,
                rows.z_columns(groups.name),
                np.moveaxis(np.asarray(effects), -1, 0),
            )
            for _, column, values in (own for own in zip(*by_term, strict=True) if own[0].predictor == name):
                with_new = np.concatenate([values, np.zeros((*values.shape[:-1], 1))], axis=-1)
                part = with_new.take(codes[groups.name], axis=-1)
                eta = np.add(np.multiply(part, column, out=part), eta, out=part)
    return eta


def inputs_of(record: Record, rows: ModelMatrices, codes: Codes, means: Sequence[Any] | None = None) -> Inputs:
    """Each `linear_predictor`, and all else that decides these rows' distributions."""
    formula = record.design.formula
    links = {part.name: linear_predictor(record, rows, codes, means, part.name) for part in formula.parts}
    return Inputs(links, rows.columns or {}, 0.0 if formula.mean is None or rows.offset is None else rows.offset)


def on_rows(function: Callable[..., Any], inputs: Inputs, *arrays: Any, shape: tuple[int, ...] = ()) -> np.ndarray:
    """`elementwise`, for `function(inputs, *arrays)`."""
    leaves, tree = jax.tree.flatten((inputs, *arrays))
    leaves = np.broadcast_arrays(*leaves)
    found = elementwise(lambda *own: function(*tree.unflatten(own)), *(own.ravel() for own in leaves), shape=shape)
    return found.reshape(*leaves[0].shape, *shape)


def predicted(record: Record, inputs: Inputs, kind: str) -> np.ndarray:
    estimate, family = record.estimate, record.estimate.family
    if estimate.mean is None and kind == "link":
        return inputs.links[MAIN] + inputs.offset - record.hidden_intercept
    if kind == "response" and (family.functions.sign or estimate.mean is None):
        eta = predicted(record, inputs, "link")
        _require_range(family, eta)
        if family.link == "identity" and is_built_in(family):
            return eta
    shape = (len(getattr(family, "categories", ())),) * (kind == "probabilities")
    return on_rows(partial(methods.predicted, estimate, kind=kind), inputs, shape=shape)


def mean_is_the_links(family: Family) -> bool:
    """Whether the response's mean is the link's inverse at η, whatever the family's parameters."""
    return type(family).expected_response is Family.expected_response


def kept_in_range(record: Record, moved: Inputs, centre: Inputs, rows: slice) -> Inputs:
    """Draws about these rows of the centre, with a linear η inside its link's range."""
    if MAIN not in moved.links:
        return moved
    eta = _kept_in_range(record.estimate.family, moved.links[MAIN], _DRAWN_MARGIN * np.abs(centre.links[MAIN][rows]))
    return moved._replace(links=moved.links | {MAIN: eta})


def _require_range(family: Family, eta: np.ndarray, remedy: str = 'Use kind="link", or fit') -> None:
    if count := np.count_nonzero(~np.asarray(family.functions.in_range(eta))):
        side, other = ("less", "log") if family.functions.sign > 0 else ("more", "logit")
        raise InputError(
            f"{count:,} rows have a linear predictor of zero or {side}, which has no mean under the {family.link} "
            f"link. {remedy} with the {other} link."
        )


def _kept_in_range(family: Family, eta: np.ndarray, margin: Any = _LEAST_MARGIN) -> np.ndarray:
    sign = family.functions.sign
    return sign * np.maximum(sign * eta, margin) if sign else eta


def shifts_by_theta(record: Record, eta: np.ndarray) -> np.ndarray:
    """For each row and entry of θ, the change of η that would move the row's mean as a unit change of that does."""
    family, theta = record.estimate.family, theta_of(record.estimate)

    def shifts(eta: Any) -> Any:
        by_theta = jax.jacfwd(lambda own: family.with_parameters(own).expected_response(eta))(jnp.asarray(theta))
        by_eta = with_slope(family.with_parameters(theta).expected_response, jnp.asarray(eta))[1]
        return by_theta / jnp.where(by_eta > 0, by_eta, jnp.inf)[:, None]

    return elementwise(shifts, eta, shape=theta.shape)


def response_scale(record: Record, of_differences: bool = False) -> Scale:
    """The way from the link's scale to that of the data."""
    if record.estimate.thresholds is not None and not of_differences:
        raise InputError('The marginal means of an ordinal model are on its latent scale alone. Use kind="link".')
    return _scale(record.estimate.family, _way_back(record)[0])


def plotted_scale(record: Record) -> tuple[Scale | None, str]:
    """As near to the data's as the means can come, and its name."""
    name = response_name(record.design.formula)
    if record.estimate.thresholds is not None:
        return None, f"latent {name}"
    try:
        steps, name = _way_back(record)
    except InputError:
        steps = []
    return _scale(record.estimate.family, steps), name


def _way_back(record: Record) -> tuple[list[Step], str]:
    """A binomial or an ordinal response is an outcome however it is written, as in `I(hits / 10)`: no transform."""
    if record.estimate.family.name in (*BINOMIAL, ORDINAL):
        return [], response_name(record.design.formula)
    steps, measured = way_back(record.design)
    return steps, title(measured)


def scale_of_predictor(family: Family, name: str) -> Scale | None:
    """The way from a parameter's link to its own scale. A predictor of a nonlinear mean has none."""
    link = family._parameters[name].link if name in family._parameters else "identity"
    steps = {"log": [Step("exp")], "logit": [Step("plogis")], "shifted_logit": [Step("plogis"), Step("plus", 1)]}
    return Scale(steps=steps[link]) if link in steps else None


def _scale(family: Family, steps: list[Step]) -> Scale:
    link = family.functions

    def mean_and_slope(eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        eta = _kept_in_range(family, eta)
        return elementwise(link.mean, eta), elementwise(lambda own: with_slope(link.mean, own)[1], eta)

    return Scale(steps=steps) if family.link == "identity" else Scale(family.link, mean_and_slope, steps)


def draw_responses(record: Record, inputs: Inputs, weights: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
    """A response for each entry of the inputs. The rows are the last axis."""
    estimate, family = record.estimate, record.estimate.family
    if family.functions.sign:
        _require_range(family, predicted(record, inputs, "link"), "They cannot be drawn. Work")
    given = parameters_alone(estimate), inputs, weights
    with in_float64():
        seed = rng.integers(2**31)
        if is_built_in(family) and estimate.mean is None:
            return np.asarray(_compiled_sample(seed, *given))
        # A user's own need not be traceable.
        return np.asarray(_sample(seed, *jax.tree.map(jnp.asarray, given)))


def _sample(seed: Any, estimate: Estimate, inputs: Inputs, weights: Any) -> Array:
    return methods.distribution_at(estimate, inputs).sample(jax.random.key(seed), weights)


_compiled_sample = compilation.jit_heavy(_sample)


def normal_bounds(record: Record, inputs: Inputs, variance: np.ndarray, kind: str, level: float) -> np.ndarray:
    """As (2, rows), where the `kind` rises or falls with one predictor, of this variance: at that ± z √variance."""
    name = MAIN if kind in ("link", "response") else kind
    bounds = inputs.links[name] + np.array([[-1], [1]]) * normal_quantile(level) * np.sqrt(variance)
    # Beyond the link's range a bound is the end of the mean's, which under an inverse link is vast.
    bounds = _kept_in_range(record.estimate.family, bounds) if kind == "response" else bounds
    return np.sort(predicted(record, inputs._replace(links=inputs.links | {name: bounds}), kind), axis=0)


def added_noise(record: Record, weights: np.ndarray | None) -> Any:
    """φ / w, which a linear model's response adds to the variance of η. Other families' responses are drawn."""
    if not record.estimate._is_linear:
        return 0
    return float(record.estimate.dispersion) / (1 if weights is None else np.where(weights > 0, weights, 1))


def observation_bounds(
    record: Record, inputs: Inputs, variance: np.ndarray, weights: np.ndarray | None, level: float
) -> np.ndarray:
    """Of a new response to an ordinary model, as (2, rows); NaN without a positive weight."""
    eta = inputs.links[MAIN]
    weights = np.ones(len(eta)) if weights is None else weights
    weights, observed = np.where((weights > 0) & (not repeats_rows(record.family)), weights, 1), weights > 0
    if record.estimate.family.is_linear:
        bounds = normal_bounds(record, inputs, variance + added_noise(record, weights), "response", level)
    else:
        bounds = _response_quantiles(record, eta, variance, weights, tails(level))
    return np.where(observed, bounds, np.nan)


def _response_quantiles(
    record: Record, eta: np.ndarray, variance: np.ndarray, weights: np.ndarray, shares: Sequence[float]
) -> np.ndarray:
    """Of a new response, as (shares, rows), from a fixed set of random draws."""
    rng, out = np.random.default_rng(0), np.empty((len(shares), len(eta)))
    normals = rng.standard_normal((_DRAWS // 2, 1))
    for block in row_blocks(len(eta), _DRAWS):
        drawn = eta[block] + np.sqrt(variance[block]) * np.concatenate([normals, -normals])
        drawn = _kept_in_range(record.estimate.family, drawn, _DRAWN_MARGIN * np.abs(eta[block]))
        responses = draw_responses(record, Inputs({MAIN: drawn}, {}), weights[block], rng)
        out[:, block] = np.quantile(responses, shares, axis=0, method="inverted_cdf")
    return out
