"""Fits by ordinal, glmmTMB and metafor. Where theirs is approximate and differs, brute force decides."""

import numpy as np
import pytest
from support import approx

from experiments.families import agreement

pytestmark = pytest.mark.slow

# Each new family, link and random part compiles afresh, so these stand for the rest, which the study fits.
CHOSEN = {
    "ordinal": ("ordinal/wine", "multgee/arthritis", "lme4/VerbAgg"),
    "beta": ("betareg/GasolineYield", "mlmRev/Gcsemv", "nlme/Oats"),
    "zero_inflated_poisson": ("MASS/epil", "COUNT/rwm5yr", "lme4/Arabidopsis"),
    "zero_inflated_negative_binomial": ("MASS/epil", "COUNT/rwm5yr", "pscl/bioChemists"),
    "gaussian": ("nlme/Orthodont",),
    "gamma": ("nlme/Orthodont", "lme4/Penicillin"),
    "poisson": ("nlme/Oats",),
    "binomial": ("lme4/cbpp",),
}
ENTRIES = [
    entry
    for entry in agreement.entries()
    if entry["data"] in CHOSEN[entry["family"]] or agreement.has_known_variances(entry)
]


def name_of(entry):
    return f"{entry['family']}-{entry['link']}-{entry['data']}"


@pytest.mark.parametrize("entry", ENTRIES, ids=name_of)
def test_agreement(entry):
    model = agreement.fit(entry)
    is_exact = entry["exact"] and entry["link"] != "cloglog"  # tests/reference/README.md says why
    if not is_exact and not agreement.from_stored(model, entry).agree:
        gaps, loglik = agreement.from_brute_force(model)
        assert model.approximation_error == 0 and gaps.agree
        assert model.loglik == approx(loglik, abs=0.01)
        return
    assert agreement.from_stored(model, entry).agree
    if is_exact and "loglik" in entry:
        assert model.loglik == approx(entry["loglik"], abs=1e-3)
    variances = [np.diag(cov) for cov in model.random_cov().values()]
    found, stored = (sorted(np.concatenate([[], *own])) for own in (variances, entry.get("variances", {}).values()))
    np.testing.assert_allclose(found, stored, rtol=1e-3 if is_exact else 0.1, atol=1e-6)
    if model.family.name == "beta":
        assert model.shape == approx(entry["shape"], rel=0.01)
    if "dispersion" in entry:
        assert model.dispersion == approx(entry["dispersion"], rel=0.01)
