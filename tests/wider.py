"""The stored fits of models with several predictors or other densities: tests/reference/README.md."""

import functools
import json

import numpy as np
import pandas as pd
import pytest
from support import REFERENCE

import mhglm
from experiments.reference import load_table

PEERS = json.loads((REFERENCE / "wider.json").read_text())
EXACT = json.loads((REFERENCE / "wider-exact.json").read_text())


@functools.cache
def table(name):
    entry = PEERS[name]
    if not isinstance(entry["data"], str):
        return pd.DataFrame(entry["data"]).fillna({"lower": -np.inf, "upper": np.inf})
    if (found := load_table(entry["data"])) is None:
        pytest.skip(f"{entry['data']} needs R")
    return found.astype(dict.fromkeys(entry["factors"], str))


def fit(name, **options):
    entry = PEERS[name]
    options = {"predictors": entry["predictors"], "start": entry.get("start")} | options
    return mhglm.fit(entry["formula"], options.pop("table", table(name)), entry["family"], **options)


fitted = functools.cache(fit)


def gap(fixed, stored):
    """The largest, in the stored fit's standard errors."""
    return ((pd.Series(fixed) - pd.Series(stored["fixed"])) / pd.Series(stored["se"])).abs().max(skipna=False)
