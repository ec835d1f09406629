"""Many small arrays as one vector of each type: a program's every result costs as much as a call."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mhglm.runtime.tracing import Static


class Packed(NamedTuple):
    vectors: list[Any]
    layout: Static  # the tree, and each leaf's vector and shape


def pack(tree: Any) -> Packed:
    leaves, structure = jax.tree.flatten(tree)
    types = list(dict.fromkeys(leaf.dtype for leaf in leaves))
    vectors = [jnp.concatenate([leaf.ravel() for leaf in leaves if leaf.dtype == dtype]) for dtype in types]
    return Packed(vectors, Static((structure, tuple((types.index(leaf.dtype), leaf.shape) for leaf in leaves))))


def unpack(packed: Packed) -> Any:
    """On the host."""
    (structure, places), leaves = packed.layout.value, []
    rests: list[np.ndarray] = list(packed.vectors)
    for k, shape in places:
        leaves.append(rests[k][: math.prod(shape)].reshape(shape))
        rests[k] = rests[k][math.prod(shape) :]
    return jax.tree.unflatten(structure, leaves)
