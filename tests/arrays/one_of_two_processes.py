"""Fits this process's groups together with the other's: PORT PROCESS FOLDER."""

import sys

import jax
import numpy as np

import mhglm

port, process, folder = sys.argv[1], int(sys.argv[2]), sys.argv[3]
jax.config.update("jax_enable_x64", True)
address = f"127.0.0.1:{port}"
jax.distributed.initialize(address, 2, process, coordinator_bind_address=address, cluster_detection_method="deactivate")
mesh = jax.sharding.Mesh(jax.devices(), ("groups",))

whole = np.load(f"{folder}/data.npz")
mine = (whole["groups"] >= 14) == process


def fit(y, family, method):
    data = mhglm.group(whole["x"][mine], (0, 1), y, whole["groups"][mine] - 14 * process, num_groups=(14, 6)[process])
    return mhglm.estimate(data, family, method, mesh=mesh)


results = {"gradient": jax.grad(lambda y: fit(y, "gaussian", "moments").fixed[1])(whole["y"][mine])}
for method in ("moments", "refined"):
    found = fit(whole["y"][mine], "binomial", method)
    results |= {f"{method} fixed": found.fixed, f"{method} cov": found.random_cov, f"{method} random": found.random}
np.savez(f"{folder}/{process}.npz", **results)
