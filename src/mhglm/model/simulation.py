"""Responses drawn from a model, for its own rows or for new ones."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from mhglm.errors import InputError
from mhglm.families.weights import copies_of, is_written_out
from mhglm.methods.estimate import Inputs
from mhglm.model.prediction import draw_responses, inputs_of
from mhglm.model.record import Record, Training


def simulate(
    record: Record,
    training: Training,
    count: int,
    seed: Any,
    kept: Sequence[np.ndarray] = (),
) -> np.ndarray:
    """As (rows, count). Each level's first groups have the effects that are `kept`, and all others are drawn."""
    rng, estimate, effects = np.random.default_rng(seed), record.estimate, []
    rows, codes, weights = training.rows, training.codes_of(record.hierarchy), training.response.weights
    for level, (groups, cov) in enumerate(zip(record.hierarchy, estimate.random_cov, strict=True)):
        known = np.asarray(kept[level]) if kept else np.zeros((0, len(cov)))
        size = max(int(codes[groups.name].max()) + 1 - len(known), 0)
        drawn = rng.multivariate_normal(np.zeros(len(cov)), cov, (count, size), check_valid="ignore")
        effects.append(np.concatenate([np.broadcast_to(known, (count, *known.shape)), drawn], axis=1))
    inputs = inputs_of(record, rows, codes, effects)
    inputs = inputs._replace(
        links={name: np.broadcast_to(own, (count, len(rows.x))) for name, own in inputs.links.items()}
    )
    if weights is None or not is_written_out(estimate.family) or (copies := copies_of(weights)).max() == 1:
        return draw_responses(record, inputs, weights, rng).T
    if estimate.thresholds is not None:
        raise InputError(
            "A row of weight w stands for w responses, and categories have no mean. Write the rows out, as by "
            "table.loc[table.index.repeat(w)], and simulate from a fit to those."
        )

    def written_out(draw: int) -> Inputs:
        own = inputs._replace(links={name: values[draw] for name, values in inputs.links.items()})
        return jax.tree.map(lambda values: np.repeat(values, copies) if np.ndim(values) else values, own)

    drawn = (draw_responses(record, written_out(draw), None, rng) for draw in range(count))
    return np.column_stack([np.add.reduceat(own, np.cumsum(copies) - copies) / copies for own in drawn])
