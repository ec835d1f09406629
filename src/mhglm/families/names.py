"""The library's own families: by name, and what is known of them alone. A user's subclass may have another kernel."""

from collections.abc import Callable
from typing import Any

from mhglm.errors import InputError
from mhglm.families.base import Family
from mhglm.families.beta import Beta
from mhglm.families.binomial import Binomial, QuasiBinomial
from mhglm.families.counts import NegativeBinomial, Poisson, QuasiPoisson
from mhglm.families.gaussian import Gaussian
from mhglm.families.ordinal import Ordinal
from mhglm.families.positive import Gamma, InverseGaussian
from mhglm.families.zero_inflated import ZeroInflated

_GLMS = Gaussian, Binomial, Poisson, Gamma, InverseGaussian, QuasiBinomial, QuasiPoisson, NegativeBinomial
_BUILT_IN = *_GLMS, Ordinal, Beta, ZeroInflated
_NOT_IN_THE_FIT = "name", "link", "links", "sample", "tails", "preceding", "saturated"


def _zero_inflated(counts: type[Poisson]) -> Callable[..., Family]:
    return lambda **options: ZeroInflated(counts(**options))


# Each takes the fields of its family, or for zero inflation those of the counts.
FAMILIES: dict[str, Callable[..., Family]] = {
    **{family.name: family for family in (*_GLMS, Ordinal, Beta)},
    **{f"zero_inflated_{counts.name}": _zero_inflated(counts) for counts in (Poisson, NegativeBinomial)},
}


def is_built_in(family: Family) -> bool:
    return type(family) in _BUILT_IN


def fitted_as(family: Family) -> type[Family] | None:
    """The built-in class whose short cuts hold for the family: its own, or a parent whose fit it leaves as it is."""
    if is_built_in(family):
        return type(family)
    parent = next((base for base in type(family).__mro__ if base in _BUILT_IN), None)
    if parent is None:
        return None
    members = (name for name in dir(parent) if not name.startswith("_") and name not in _NOT_IN_THE_FIT)
    return parent if all(getattr(type(family), name) is getattr(parent, name) for name in members) else None


def is_log_concave(family: Family) -> bool:
    """Whether the kernel is known to be concave in every real η."""
    known = fitted_as(family) in (Binomial, Poisson, NegativeBinomial, Gamma, Ordinal) and not family.functions.sign
    return known or (fitted_as(family) is Gaussian and family.is_linear)


def fits_one_group(family: Family) -> bool:
    """Whether Firth's fit of a group alone exists. It needs a GLM, and a mean that stays off the `edge`."""
    if isinstance(family, Ordinal | Beta | ZeroInflated):
        return False
    return family.edge is None or not isinstance(family, _GLMS)


def as_family(family: Any, **options: Any) -> Family:
    """`options` are for a name."""
    if isinstance(family, Family):
        return family
    known = {name.replace("_", ""): make for name, make in FAMILIES.items()}
    found = known.get("".join(filter(str.isalpha, family.lower()))) if isinstance(family, str) else None
    if found is None:
        raise InputError(
            f"`family` is {family!r}. Use one of {', '.join(FAMILIES)}, or an object such as "
            'mhglm.Binomial(link="probit").'
        )
    return found(**options)
