"""An `Estimate` in a few lines of text."""

import collections
import textwrap
from typing import Any

import jax
import numpy as np

from mhglm.errors import Status
from mhglm.runtime.tracing import is_traced

_WIDTH, _LABEL_WIDTH, _MOST_VALUES = 100, 12, 8


def describe(estimate: Any) -> str:
    """JAX may put tracers, shapes or anything else in the fields' places. Those have no values to show."""
    heading = f"Estimate: {estimate.family.name} ({estimate.family.link}), {estimate.method.name}"
    leaves = jax.tree.leaves(estimate)
    if is_traced(leaves) or not all(isinstance(leaf, jax.Array | np.ndarray | np.generic) for leaf in leaves):
        return f"{heading}; its values are not known here"
    try:
        lines = _of_one_fit(estimate) if np.ndim(estimate.status) == 0 else _of_a_batch(estimate)
    except (TypeError, ValueError, AttributeError, IndexError):  # such as a gradient, or a selection of its fields
        return f"{heading}; its fields are not those of a fit"
    indent = " " * (_LABEL_WIDTH + 2)
    return "\n".join(
        [
            heading,
            *(textwrap.fill(f"  {k:<{_LABEL_WIDTH - 1}} {v}", _WIDTH, subsequent_indent=indent) for k, v in lines),
        ]
    )


def _in_words(status: Status) -> str:
    return "OK" if status == Status.OK else status.name.lower().replace("_", " ")


def _values(values: Any) -> str:
    shown = [f"{value:.4g}" for value in np.ravel(values)[:_MOST_VALUES]]
    return "  ".join(shown) + f"  and {np.size(values) - len(shown)} more" * (np.size(values) > len(shown)) or "none"


def _of_one_fit(estimate: Any) -> list[tuple[str, str]]:
    status, covs = Status(int(estimate.status)), jax.tree.leaves(estimate.random_cov)
    lines = [("status", f"{_in_words(status)}. {status.message}")]
    if status > Status.REGULARIZED:  # The numbers mean nothing.
        return lines
    groups = " and ".join(f"{len(effects):,}" for effects in jax.tree.leaves(estimate.random))
    lines += [
        ("rows", f"{int(estimate.nobs):,}" + f" in {groups} groups" * bool(groups)),
        ("fixed", _values(estimate.fixed)),
    ]
    if np.any(estimate.fixed_cov):
        lines.append(("std. error", _values(np.sqrt(np.abs(np.diag(estimate.fixed_cov))))))
    deviations = "; ".join(_values(np.sqrt(np.abs(np.diag(cov)))) for cov in covs)
    lines.append(("random s.d.", deviations + " (singular)" * bool(estimate.singular)))
    others = {"dispersion": estimate.dispersion if estimate.family.has_dispersion else None, "shape": estimate.shape}
    others |= {"thresholds": estimate.thresholds, "extra zeros": estimate.zero_probability} | (estimate.others or {})
    lines += [(name, _values(value)) for name, value in others.items() if value is not None]
    if estimate.loglik is not None:
        error = float(estimate.approximation_error or 0)
        lines.append(("loglik", f"{float(estimate.loglik):.2f}" + f" (approximation_error {error:.2g})" * (error > 0)))
    return lines


def _of_a_batch(estimate: Any) -> list[tuple[str, str]]:
    counts = collections.Counter(map(Status, np.ravel(estimate.status).tolist()))
    return [
        ("batch", " x ".join(f"{size:,}" for size in np.shape(estimate.status)) + " fits"),
        ("status", ", ".join(f"{counts[status]:,} {_in_words(status)}" for status in sorted(counts))),
        ("fixed", f"shape {np.shape(estimate.fixed)}"),
    ]
