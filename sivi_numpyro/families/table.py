"""The families by name."""

import difflib
from collections.abc import Sequence
from dataclasses import replace

from sivi_numpyro.families import (
    beta,
    binomial,
    counts,
    occupancy,
    ordered,
    poisson_link,
    positive,
    real,
    sources,
    tweedie,
    zeros,
)
from sivi_numpyro.families.base import Family
from sivi_numpyro.families.likelihood import Likelihood
from sivi_numpyro.families.links import LINKS
from sivi_numpyro.families.relinked import Relinked
from sivi_numpyro.families.values import COUNTS, NONNEGATIVE

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        real.Normal(),
        real.StudentT(),
        binomial.Bernoulli(),
        binomial.Binomial(),
        binomial.BetaBinomial(),
        counts.Poisson(),
        counts.NegativeBinomial(),
        counts.LinearNegativeBinomial(),
        positive.Gamma(),
        positive.LogNormal(),
        positive.Weibull(),
        beta.Beta(),
        tweedie.Tweedie(),
        zeros.ZeroInflated(counts.Poisson()),
        zeros.ZeroInflated(counts.NegativeBinomial()),
        zeros.TruncatedNegativeBinomial(),
    )
}


# These have several linear predictors, or cuts on the scale of one, and so need formulas of their own.
LIKELIHOODS = {
    likelihood.name: likelihood
    for likelihood in (
        Likelihood.hurdle("delta_gamma", NONNEGATIVE, FAMILIES["bernoulli"], FAMILIES["gamma"]),
        Likelihood.hurdle("delta_lognormal", NONNEGATIVE, FAMILIES["bernoulli"], FAMILIES["lognormal"]),
        Likelihood.hurdle(
            "hurdle_negbinomial", COUNTS, FAMILIES["bernoulli"], FAMILIES["truncated_negbinomial"]
        ),
        Likelihood.of(poisson_link.PoissonLinkGamma()),
        Likelihood.of(occupancy.Occupancy()),
        Likelihood.of(ordered.Ordinal()),
        Likelihood.of(ordered.OrderedBeta()),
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
    if isinstance(name, str) and name in LIKELIHOODS:
        parts = " and ".join(one.family.name for one in LIKELIHOODS[name].components)
        advice = "" if parts == name else f" Here, take its parts apart: {parts}."
        raise ValueError(f"The {name} family needs a formula, as in SpatialGLMM.{advice}")
    names = [*FAMILIES, *LIKELIHOODS]
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"Unknown family {name!r}.{hint} The families are: {', '.join(names)}.")


def get_likelihood(
    family: str | Sequence[tuple[str, str]], link: str | None = None, classes: Sequence[str] | None = None
) -> Likelihood:
    """That of a family's name, or of pairs of a source and such a name. `link` is for probabilities."""
    if isinstance(family, tuple | list):
        if not family:
            raise ValueError("family must give a family for each value of source")
        if several := [(label, name) for label, name in family if str(name) in LIKELIHOODS]:
            label, name = several[0]
            raise ValueError(
                f"family: the source {label!r} cannot be {name}. For amounts with zeros, take tweedie. "
                f"A source can be {', '.join(FAMILIES)}."
            )
        found = {label: get_family(name) for label, name in family}
        link = link or ("cloglog" if any(one.link == "log" for one in found.values()) else None)
        linked = {label: _under(one, link if one.is_probability else None) for label, one in found.items()}
        return Likelihood.of(sources.Sources(linked))
    if not (isinstance(family, str) and family in LIKELIHOODS):
        return Likelihood.of(get_family(family, link))  # type: ignore[arg-type]
    first, *others = (likelihood := LIKELIHOODS[family]).components
    if link is not None and not others:
        raise ValueError(f"link={link!r} does not suit the {family} family, whose links are fixed.")
    if family == "ordinal" and classes:
        return Likelihood.of(ordered.Ordinal(classes))
    return replace(likelihood, components=(replace(first, family=_under(first.family, link)), *others))
