"""Terms of one grouping factor of which one holds another, as `(0 + f | g)` holds `(1 | g)`.

The indicators of f add up to the intercept, so their free covariance can take in any variance of it. No data can tell
the two apart, and the model without the smaller term has the same likelihood and predictions.
"""

import itertools
import warnings
from collections.abc import Mapping, Sequence, Sized
from dataclasses import replace

from mhglm.errors import FitWarning
from mhglm.formula.design import Design, DesignColumn, RandomDesign


def without_held_terms(design: Design, stacklevel: int) -> Design:
    random = {}
    for name, part in design.random.items():
        ends = list(itertools.accumulate(part.blocks, initial=0))
        blocks = [part.columns[start:end] for start, end in itertools.pairwise(ends)]
        held = [own for own in blocks if any(_holds(other, own, design.levels) for other in blocks if other is not own)]
        if held:
            warnings.warn(
                f"Dropped the random {', '.join(column.name for own in held for column in own)} of `{name}`: its other "
                "terms can take in that variance, so no data could tell them apart. The likelihood is the same. "
                "To keep it, make the others uncorrelated with `||`.",
                FitWarning,
                stacklevel=stacklevel + 1,
            )
        kept = [own for own in blocks if own not in held]
        random[name] = RandomDesign(part.variables, tuple(itertools.chain(*kept)), tuple(map(len, kept)))
    return replace(design, random=random)


def _holds(block: Sequence[DesignColumn], other: Sequence[DesignColumn], levels: Mapping[str, Sized]) -> bool:
    """Whether each column of the other is a sum of this block's, over the levels of one or more factors."""
    sums = {frozenset(column.parts) for column in block if column.predictor == other[0].predictor}
    for key, labels in levels.items():
        indicators = [(key, "level", j) for j in range(len(labels))]
        rests = {parts - {indicators[0]} for parts in sums if indicators[0] in parts}
        sums |= {rest for rest in rests if all(rest | {indicator} in sums for indicator in indicators)}
    is_one_predictor = len({column.predictor for column in other}) == 1
    return is_one_predictor and len(block) > len(other) and all(frozenset(column.parts) in sums for column in other)
