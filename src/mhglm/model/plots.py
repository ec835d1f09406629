"""Figures of a fitted model. With many groups or rows, points give way to bands and densities."""

import math
from statistics import NormalDist
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from mhglm.arrays.summaries import summarize
from mhglm.data.grouping import group
from mhglm.errors import InputError
from mhglm.families.counts import NegativeBinomial
from mhglm.families.names import fits_one_group, has_tails
from mhglm.inference.grid import Means
from mhglm.model import diagnostics
from mhglm.model.prediction import inputs_of, linear_predictor, predicted
from mhglm.model.record import Digest, Record, Training, in_float64, require_training

_MOST_LABELS, _MOST_BARS, _MOST_POINTS, _MOST_PAIRS = 40, 400, 3000, 8
INK, ACCENT = "tab:blue", "tab:red"


def draw(record: Record, rows: Training | Digest, kind: str, factor: str | None) -> Figure:
    kinds = {
        "effects": _effects,
        "pairs": _pairs,
        "qq": _quantiles,
        "shrinkage": lambda record, factor: _shrinkage(record, require_training(rows, "The shrinkage plot"), factor),
        "residuals": lambda record, _: _residuals(record, require_training(rows, "The plot of residuals")),
    }
    factors = list(record.random_cov())
    if kind not in kinds:
        raise InputError(f"`kind` is {kind!r}. Use one of {', '.join(kinds)}, means.")
    if not factors and kind != "residuals":
        raise InputError("The model has no random effects to plot.")
    if factor is not None and factor not in factors:
        raise InputError(f"`factor` is {factor!r}. The grouping factors are {', '.join(factors)}.")
    # Labels are text, even those with dollar signs.
    with plt.rc_context({"text.parse_math": False}):
        return kinds[kind](record, factor or (factors[-1] if factors else ""))


def draw_means(table: pd.DataFrame, grid: Means, response: str) -> Figure:
    """Of `marginal_means`: a line for each combination of `by`. A mean that cannot be estimated is a gap."""
    by, factor = grid.by, [name for name in grid.labels if name not in grid.by]

    def spelt(names: list[str]) -> Any:
        return table[names].astype(str).agg(" ".join, axis=1) if names else pd.Series("", table.index)

    # An interval with no end, as 1 / y may give, is drawn to beyond the edge of the panel.
    values = table[["lower", "estimate", "upper"]].to_numpy()
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    span = np.ptp(finite) or 1
    bottom, top = finite.min() - span, finite.max() + span
    with plt.rc_context({"text.parse_math": False}):
        figure, (axis,) = panels(1, "Marginal means, with 95% intervals")
        (ticks, labels), lines = pd.factorize(spelt(factor)), table.groupby(spelt(by), sort=False)
        figure.set_figwidth(max(5, min(0.6 * len(labels), 14)))
        for k, (label, own) in enumerate(lines):
            places = ticks[own.index] + 0.3 * ((k + 0.5) / len(lines) - 0.5)
            estimate = own["estimate"].where(np.isfinite(own["estimate"]))
            bars = estimate - own["lower"].clip(lower=bottom), own["upper"].clip(upper=top) - estimate
            axis.errorbar(places, estimate, np.array(bars), marker="o", capsize=3, label=label)
        if np.isinf(values).any():
            axis.set_ylim(finite.min() - span / 10, finite.max() + span / 10)
        axis.set_xticks(range(len(labels)), labels)
        axis.set(xlabel=" ".join(factor), ylabel=response)
        if by:
            axis.legend(title=" ".join(by))
    return figure


def panels(count: int, title: str, height: float = 3.2) -> tuple[Figure, list[Any]]:
    columns = min(count, 3)
    rows = math.ceil(count / columns)
    figure, axes = plt.subplots(
        rows, columns, figsize=(3.8 * columns, height * rows + 0.4), squeeze=False, layout="constrained"
    )
    for spare in axes.flat[count:]:
        spare.remove()
    figure.suptitle(title)
    return figure, list(axes.flat[:count])


def _cloud(axis: Any, x: Any, y: Any) -> None:
    if len(x) <= _MOST_POINTS:
        axis.scatter(x, y, s=np.clip(2000 / max(len(x), 1), 4, 20), color=INK, alpha=0.6, linewidths=0)
    else:
        axis.hexbin(x, y, gridsize=50, bins="log", mincnt=1, cmap="viridis_r", linewidths=0.1, rasterized=True)


def _bins(order: np.ndarray, count: int) -> list[np.ndarray]:
    return np.array_split(order, min(count, len(order)))


def _effects(record: Record, factor: str) -> Figure:
    means, errors = record.ranef()[factor], record.ranef_se()[factor]
    size = len(means)
    title = f"Random effects of {factor}, with {'median ' * (size > _MOST_BARS)}95% intervals"
    figure, axes = panels(means.shape[1], title, max(3.2, 0.18 * size) if size <= _MOST_LABELS else 3.2)
    for axis, term in zip(axes, means, strict=True):
        mean, margin = means[term].to_numpy(), 1.96 * errors[term].to_numpy()
        order = np.argsort(mean)
        if size <= _MOST_BARS:
            axis.errorbar(
                mean[order], range(size), xerr=margin[order], fmt=".", color=INK, ecolor="0.7", elinewidth=0.8
            )
        else:
            bins = _bins(order, 200)
            ranks = np.linspace(0, size, 2 * len(bins) + 1)[1::2]
            axis.fill_betweenx(
                ranks, *([np.median(mean[b] + sign * margin[b]) for b in bins] for sign in (-1, 1)), color="0.85"
            )
            axis.plot(mean[order], range(size), color=INK)
        if size <= _MOST_LABELS:
            labels = [
                ":".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in means.index[order]
            ]
            axis.set_yticks(range(size), [label[:24] for label in labels], fontsize=8)
        else:
            axis.set_ylabel("rank of group")
        axis.axvline(0, color="0.3", linewidth=0.8)
        axis.set_xlabel(term)
    return figure


def pairs_figure(values: pd.DataFrame, title: str) -> Figure:
    size = values.shape[1]
    figure, axes = plt.subplots(
        size, size, figsize=(1.7 * size + 1.5,) * 2, squeeze=False, layout="constrained", sharex="col"
    )
    for (i, j), axis in np.ndenumerate(axes):
        if j > i:
            axis.remove()
            continue
        if i == j:
            axis.hist(values.iloc[:, j], bins=min(50, 5 + len(values) // 10), color=INK)
            axis.set_yticks([])
        else:
            _cloud(axis, values.iloc[:, j], values.iloc[:, i])
        axis.set(xlabel=values.columns[j] if i == size - 1 else "", ylabel=values.columns[i] if j == 0 else "")
        axis.tick_params(labelsize=8)
    figure.suptitle(title)
    return figure


def _pairs(record: Record, factor: str) -> Figure:
    means = record.ranef()[factor]
    return pairs_figure(
        means.iloc[:, :_MOST_PAIRS],
        f"Random effects of {factor}" + f", first {_MOST_PAIRS} terms" * (means.shape[1] > _MOST_PAIRS),
    )


def _against_normal(axis: Any, values: np.ndarray) -> None:
    """Ranks are thinned in the middle, where points overlap, and kept in the tails."""
    size = len(values)
    tail = np.unique(np.geomspace(1, size, 600).astype(int)) - 1
    ranks = np.arange(size) if size <= _MOST_POINTS else np.union1d(tail, size - 1 - tail)
    normal = np.array([NormalDist().inv_cdf((rank + 0.5) / size) for rank in ranks])
    axis.plot(normal, np.mean(values) + np.std(values) * normal, color=ACCENT, linewidth=1)
    axis.plot(normal, np.sort(values)[ranks], ".", color=INK, markersize=4)
    axis.set_xlabel("normal quantile")


def _quantiles(record: Record, factor: str) -> Figure:
    means, errors, cov = record.ranef()[factor], record.ranef_se()[factor], record.random_cov()[factor]
    figure, axes = panels(means.shape[1], f"Standardised random effects of {factor}")
    for axis, term in zip(axes, means, strict=True):
        # Small groups are shrunk more, which alone would bend the plot.
        spread = np.sqrt(np.maximum(cov.loc[term, term] - errors[term].to_numpy() ** 2, 0))
        _against_normal(axis, means[term].to_numpy() / np.where(spread > 0, spread, np.inf))
        axis.set_ylabel(term)
    return figure


def _residuals(record: Record, training: Training) -> Figure:
    estimate, family = record.estimate, record.estimate.family
    fitted = predicted(record, inputs_of(record, training.rows, training.codes_of(record.hierarchy)), "response")
    is_censored = training.response.censoring is not None
    # Pearson's would lie in stripes, or not be normal even if the model held.
    if (family.is_discrete or family._is_density or is_censored) and family.has_likelihood and has_tails(family):
        title = "Randomized quantile residuals" if family.is_discrete or is_censored else "Quantile residuals"
        scaled = diagnostics.residuals(record, training, "quantile")
    else:
        title = "Scaled Pearson residuals"
        scaled = diagnostics.residuals(record, training, "pearson") / math.sqrt(diagnostics.dispersion_of(estimate))
    figure, (left, right) = panels(2, title)
    _cloud(left, fitted, scaled)
    bins = _bins(np.argsort(fitted), min(50, 1 + len(fitted) // 25))
    left.axhline(0, color="0.3", linewidth=0.8)
    left.plot([fitted[b].mean() for b in bins], [scaled[b].mean() for b in bins], color=ACCENT, label="binned mean")
    left.set(xlabel="fitted mean", ylabel="residual")
    left.legend(loc="upper right")
    _against_normal(right, scaled)
    return figure


def _own_effects(record: Record, training: Training, factor: str) -> np.ndarray:
    """Each group's effects from its rows alone, given the outer or crossed factors. NaN if its rows do not fix them."""
    depth = [groups.name for groups in record.hierarchy].index(factor)
    z, response = np.column_stack(training.rows.z_columns(factor)), training.response
    codes = list(training.codes_of(record.hierarchy).items())
    offset = linear_predictor(record, training.rows, dict(codes[:depth] + codes[depth + 1 :] * record.estimate.crossed))
    if record.estimate._is_composite or not fits_one_group(record.estimate.family):
        raise InputError("The shrinkage plot fits each group alone, which this family, link or model does not allow.")
    shape = record.estimate.shape
    family = record.estimate.family if shape is None else NegativeBinomial(shape=float(shape))
    with in_float64():
        data = group(
            z[:, :0],
            z,
            response.y,
            training.codes[depth],
            num_groups=len(record.hierarchy[depth]),
            weights=response.weights,
            offset=offset,
        )
        summaries = jax.tree.map(np.asarray, summarize(data, family))
    own, full = np.full((len(summaries.rank), z.shape[1]), np.nan), summaries.rank == z.shape[1]
    own[full] = np.linalg.solve(summaries.root[full], summaries.effects[full][..., None])[..., 0]
    return own


def _shrinkage(record: Record, training: Training, factor: str) -> Figure:
    means, own = record.ranef()[factor], _own_effects(record, training, factor)
    usable = ~np.isnan(own[:, 0])
    if not usable.any():
        raise InputError(
            f"No group of `{factor}` has enough rows to be fitted alone, so there is no shrinkage to show."
        )
    figure, axes = panels(means.shape[1], f"Shrinkage in {usable.sum():,} of {len(means):,} groups of {factor}")
    for axis, term, alone in zip(axes, means, own[usable].T, strict=True):
        pooled = means[term].to_numpy()[usable]
        if len(alone) <= _MOST_LABELS:
            axis.add_collection(
                LineCollection([[(a, a), (a, b)] for a, b in zip(alone, pooled, strict=True)], color="0.7")
            )
        # A few tiny groups have wild estimates, which would squeeze the rest into a line.
        low, high = np.quantile(alone, [0.002, 0.998]) if len(alone) > _MOST_POINTS else (alone.min(), alone.max())
        shown = (low <= alone) & (alone <= high)
        _cloud(axis, alone[shown], pooled[shown])
        axis.axline((0, 0), slope=1, color=ACCENT, linewidth=1)
        axis.set(title=term, xlabel="the group alone", ylabel="empirical Bayes")
    return figure
