"""Fits sleep.csv with the mhglm of this environment, in Python and from the shell, and checks it against lme4."""

import subprocess
import sys
from pathlib import Path

import numpy as np

import mhglm

FORMULA = "Reaction ~ Days + (Days | Subject)"

assert Path(mhglm.__file__).is_relative_to(sys.prefix), f"imported {mhglm.__file__}"
subprocess.run(
    [Path(sys.executable).with_name("mhglm"), "fit", "sleep.csv", FORMULA, "--save", "sleep.mhglm"], check=True
)
for model in (mhglm.fit(FORMULA, "sleep.csv"), mhglm.load("sleep.mhglm")):
    np.testing.assert_allclose(model.fixef(), [251.405105, 10.467286], rtol=1e-5)
    np.testing.assert_allclose(np.diag(model.random_cov()["Subject"]), [612.100158, 35.0717144], rtol=5e-3)
