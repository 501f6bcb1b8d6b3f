"""The families by name."""

import difflib
from dataclasses import dataclass

from sivi_numpyro.families import beta, binomial, counts, positive, real, tweedie, zeros
from sivi_numpyro.families.base import Family
from sivi_numpyro.families.links import LINKS
from sivi_numpyro.families.relinked import Relinked
from sivi_numpyro.families.values import COUNTS, NONNEGATIVE, Values

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        real.Gaussian(),
        real.StudentT(),
        binomial.Bernoulli(),
        binomial.Binomial(),
        binomial.BetaBinomial(),
        counts.Poisson(),
        counts.NegativeBinomial(),
        counts.LinearNegativeBinomial(),
        positive.Gamma(),
        positive.LogNormal(),
        beta.Beta(),
        tweedie.Tweedie(),
        zeros.ZeroInflated(counts.Poisson()),
        zeros.ZeroInflated(counts.NegativeBinomial()),
        zeros.TruncatedNegativeBinomial(),
    )
}


@dataclass(frozen=True)
class TwoPartFamily:
    """`presence` models `y > 0` in every row, and `positive` models `y` where it is.

    Each part has a linear predictor of its own, and the expected response is the product of their means.
    """

    name: str
    values: Values
    positive: Family
    presence: Family = FAMILIES["bernoulli"]


TWO_PART_FAMILIES = {
    family.name: family
    for family in (
        TwoPartFamily("delta_gamma", NONNEGATIVE, FAMILIES["gamma"]),
        TwoPartFamily("delta_lognormal", NONNEGATIVE, FAMILIES["lognormal"]),
        TwoPartFamily("hurdle_negbinomial", COUNTS, FAMILIES["truncated_negbinomial"]),
    )
}


def _under(family: Family, link: str | None) -> Family:
    if link is None or link == family.link:
        return family
    if not family.is_probability:
        takers = ", ".join(name for name, other in FAMILIES.items() if other.is_probability)
        raise ValueError(
            f"link={link!r} does not suit the {family.name} family, whose link is always {family.link!r}. "
            f"These families have a choice of link: {takers}."
        )
    links = [name for name, one in LINKS.items() if one.log_odds]
    if link not in links:
        raise ValueError(
            f"link must be one of {', '.join(links)} for the {family.name} family, not {link!r}."
        )
    return Relinked(family, link)


def get_family(name: str, link: str | None = None) -> Family:
    """A family of one part, under `link` or its usual one. A ValueError lists the choices."""
    if isinstance(name, str) and name in FAMILIES:
        return _under(FAMILIES[name], link)
    if isinstance(name, str) and name in TWO_PART_FAMILIES:
        raise ValueError(
            f"The {name} family has two linear predictors, so it needs a formula. Here, take bernoulli for "
            f"y > 0 and {TWO_PART_FAMILIES[name].positive.name} for the positive rows."
        )
    names = [*FAMILIES, *TWO_PART_FAMILIES]
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"Unknown family {name!r}.{hint} The families are: {', '.join(names)}.")
