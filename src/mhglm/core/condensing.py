"""Once the rows are summed, a shard of a few large groups is too little work for a call. Join such shards."""

import collections
import math

import jax
import numpy as np

from .basis import Setting
from .buffers import aligned_array
from .engines import Engine, Local, Threads
from .hierarchy import Information
from .layout import REUSE_MARGIN
from .threads import cores
from .tiles import Tree

_SLOTS, _MOST_SHARDS = 192, 24  # in a shard, and in a stack

_recent_depths: collections.deque[tuple[object, int]] = collections.deque(maxlen=64)


def condensed(engine: Engine, information: Local, setting: Setting) -> Local:
    """The same groups in full shards, and in few stacks. These no longer pair with the engine's own."""
    if not isinstance(engine, Threads) or len(setting.structure.random) > 1:
        return information
    first, groups = information[0], int(np.asarray(setting.survey.groups)[0])
    if first.tree.slots > _SLOTS or groups < 2 * _SLOTS:
        return information
    parts = [(stack.cross, stack.total, stack.tree.codes[0]) for stack in information]
    cross, total, codes = (np.concatenate(list(map(np.asarray, leaves))) for leaves in zip(*parts, strict=True))
    depth, used = _depth_for(groups, setting.structure), np.flatnonzero(codes >= 0)
    index = np.pad(used, (0, -len(used) % (depth * _SLOTS))).reshape(-1, depth, _SLOTS)
    spare = np.arange(index.size).reshape(index.shape) >= len(used)

    chosen = np.moveaxis(cross, 0, 2).reshape(*cross.shape[1:3], -1).take(index, axis=-1, mode="clip")
    chosen.reshape(*chosen.shape[:2], -1)[..., len(used) :] = 0
    new_cross = aligned_array((len(index), depth, *cross.shape[1:3], _SLOTS), cross.dtype)
    new_cross[:] = np.moveaxis(chosen, (2, 3), (0, 1))
    new_total = np.zeros((len(index), depth, *total.shape[1:]), total.dtype)
    new_total[0, 0] = total.sum(axis=0)
    no_tiles, new_codes = np.zeros((depth, 0), np.int32), np.where(spare, -1, codes.take(index))
    trees = (Tree._make([no_tiles, (), (own,)]) for own in new_codes)
    return jax.device_put(list(map(Information._make, zip(new_cross, new_total, trees, strict=True))), may_alias=True)


def _depth_for(groups: int, model: object) -> int:
    """Equal work for each core, unless a depth that is compiled already comes near that."""
    shards = math.ceil(groups / (_SLOTS * cores()))
    ideal = math.ceil(shards / math.ceil(shards / _MOST_SHARDS))

    def cost(depth: int) -> int:
        return math.ceil(shards / depth) * (depth + 1)

    for used, depth in list(_recent_depths):
        if used == model and cost(depth) <= REUSE_MARGIN * cost(ideal) + 1:
            return depth
    _recent_depths.append((model, ideal))
    return ideal
