"""Replaces one of mhglm's tricks by the plain code that it stands for, in this process."""

import math
import sys
from typing import Any

import jax.numpy as jnp

_PLAIN: dict[str, dict[str, Any]] = {
    "rehearsal": {"rehearse": lambda fit, engine, choices: None},
    "program_cache": {"folder": lambda: None},
    "compiler_options": {"_HEAVY": {}, "_LIGHT": {}},
    "batches": {"in_batches": lambda compute, most: compute(), "replicates_in_a_turn": lambda stacks: 1 << 30},
    "materialized": {"materialized": lambda value: value},
    "barrier": {"barrier": lambda value: value},
    "out_of_place": {"_FEWEST_KEPT": math.inf},
    "fused_sums": {"fused_sums": lambda terms: jnp.sum(jnp.stack(terms), axis=-1)},
    "summed_by_tile": {"summed_by_tile": lambda term, rows, values: jnp.sum(term(rows), axis=1)},
    "one_each": {"or_one_each": lambda index, size: index},
    "few_nodes": {"_NODES_ERROR": math.inf},
    "single_precision": {"may_use_single": lambda engine, model: False},
}


def switch_off(trick: str) -> None:
    modules = [module for name, module in sys.modules.items() if name.startswith("mhglm.")]
    for name, plain in _PLAIN[trick].items():
        users = [module for module in modules if name in vars(module)]
        if not users:
            raise LookupError(f"mhglm has no {name}")
        for module in users:
            setattr(module, name, plain)
