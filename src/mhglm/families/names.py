"""The library's own families: by name, and what is known of them alone. A user's subclass may have another kernel."""

from typing import Any

from mhglm.errors import InputError
from mhglm.families.base import BUILT_IN, FAMILIES, Family

_NOT_IN_THE_FIT = "name", "link", "links", "sample", "tails", "preceding", "saturated"


def is_built_in(family: Family) -> bool:
    return type(family) in BUILT_IN


def fitted_as(family: Family) -> type[Family] | None:
    """The built-in class whose short cuts hold for the family: its own, or a parent whose fit it leaves as it is."""
    if is_built_in(family):
        return type(family)
    parent = next((base for base in type(family).__mro__ if base in BUILT_IN), None)
    if parent is None:
        return None
    members = (name for name in dir(parent) if not name.startswith("_") and name not in _NOT_IN_THE_FIT)
    return parent if all(getattr(type(family), name) is getattr(parent, name) for name in members) else None


def is_log_concave(family: Family) -> bool:
    """Whether the kernel is known to be concave in every real η."""
    kind = fitted_as(family)
    return kind is not None and (
        family.is_linear or (kind._is_log_concave and kind.has_likelihood and not family.functions.sign)
    )


def is_categorical(family: Family) -> bool:
    kind = fitted_as(family)
    return kind is not None and kind._is_categorical and kind.has_likelihood


def is_categorical_logit(family: Family) -> bool:
    return is_categorical(family) and family.link == "logit"


def fits_one_group(family: Family) -> bool:
    """Whether Firth's fit of a group alone exists. It needs a GLM, and a mean that stays off the `edge`."""
    return family._is_glm and (family.edge is None or not isinstance(family, tuple(BUILT_IN)))


def has_tails(family: Family) -> bool:
    """Whether its distribution function is known to be there."""
    return is_built_in(family) or "cdf" in getattr(family, "_functions", ())


def as_family(family: Any, **options: Any) -> Family:
    """`options` are for a name."""
    if isinstance(family, Family):
        return family
    known = {name.replace("_", ""): make for name, make in FAMILIES.items()}
    found = known.get("".join(filter(str.isalpha, family.lower()))) if isinstance(family, str) else None
    if found is None:
        raise InputError(
            f"`family` is {family!r}. Use one of {', '.join(sorted(FAMILIES))}, or an object such as "
            'mhglm.Binomial(link="probit").'
        )
    return found(**options)
