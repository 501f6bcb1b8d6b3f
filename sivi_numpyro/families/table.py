"""The families by name."""

import difflib
from dataclasses import dataclass

from sivi_numpyro.families import beta, binomial, counts, positive, real, tweedie, zeros
from sivi_numpyro.families.base import Family
from sivi_numpyro.families.values import COUNTS, NONNEGATIVE, Values

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        real.Gaussian(),
        real.StudentT(),
        binomial.Bernoulli(),
        binomial.Binomial(),
        counts.Poisson(),
        counts.NegativeBinomial(),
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


def get_family(name: str) -> Family:
    """Look a family of one part up by name, or raise a ValueError that lists the names."""
    if isinstance(name, str) and name in FAMILIES:
        return FAMILIES[name]
    if isinstance(name, str) and name in TWO_PART_FAMILIES:
        raise ValueError(
            f"The {name} family has two linear predictors, so it needs a formula. Here, take bernoulli for "
            f"y > 0 and {TWO_PART_FAMILIES[name].positive.name} for the positive rows."
        )
    names = [*FAMILIES, *TWO_PART_FAMILIES]
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"Unknown family {name!r}.{hint} The families are: {', '.join(names)}.")
