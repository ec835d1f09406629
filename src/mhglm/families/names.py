"""The library's own families, by name."""

from typing import Any

from mhglm.errors import InputError
from mhglm.families.base import Family
from mhglm.families.binomial import Binomial, QuasiBinomial
from mhglm.families.counts import NegativeBinomial, Poisson, QuasiPoisson
from mhglm.families.gaussian import Gaussian
from mhglm.families.positive import Gamma, InverseGaussian

FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (Gaussian, Binomial, Poisson, Gamma, InverseGaussian, QuasiBinomial, QuasiPoisson, NegativeBinomial)
}


def is_log_concave(family: Family) -> bool:
    """Whether the kernel is known to be concave in every real η. A user's subclass may have another kernel."""
    return type(family) in (Gaussian, Binomial, Poisson, NegativeBinomial, Gamma) and not family.functions.positive


def as_family(family: Any) -> Family:
    if isinstance(family, Family):
        return family
    known = {name.replace("_", ""): cls for name, cls in FAMILIES.items()}
    found = known.get("".join(filter(str.isalpha, family.lower()))) if isinstance(family, str) else None
    if found is None:
        raise InputError(
            f"`family` is {family!r}. Use one of {', '.join(FAMILIES)}, or an object such as "
            'mhglm.Binomial(link="probit").'
        )
    return found()  # pyright: ignore[reportCallIssue]
