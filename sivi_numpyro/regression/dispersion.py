"""Each family's own parameters: their priors and names here, and the noise they imply on the link scale."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
from scipy.special import expit, logit

from sivi_numpyro.families.table import Family
from sivi_numpyro.families.variates import exp


class Report(NamedTuple):
    """A sample site's name in summaries and saved fits, and the maps to that scale and back."""

    name: str
    forward: Callable[[np.ndarray], np.ndarray]
    back: Callable[[np.ndarray], np.ndarray]


REPORTS = {
    "log_tau2": Report("residual_sd", lambda log_tau2: np.exp(log_tau2 / 2), lambda sd: 2 * np.log(sd)),
    "kappa": Report("kappa", np.asarray, np.asarray),
    "log_alpha": Report("shape", np.exp, np.log),
    "log_precision": Report("precision", np.exp, np.log),
    "log_phi": Report("phi", np.exp, np.log),
    "power": Report("power", np.asarray, np.asarray),
    "logit_zero": Report("zero_probability", expit, logit),
}


def priors(family: Family) -> dict[str, dist.Distribution]:
    """Priors for a response in standard units: wider than the paper's, which suit its simulations."""
    wider = {
        "log_tau2": dist.Normal(-1.5, 2.0),
        "kappa": dist.LogNormal(1.0, 1.5),
        "log_alpha": dist.Normal(1.5, 2.0),
    }
    return {site: wider.get(site, parameter.prior) for site, parameter in family.parameters.items()}


def has_dispersion(family: Family) -> bool:
    """Whether the family can widen to take up variation that the linear predictor misses."""
    return bool(set(family.parameters) - {"logit_zero"})


def link(family: Family, mean: Any, xp: Any = np) -> Any:
    """The link function, in the array library `xp`."""
    if family.link == "identity":
        return mean
    return xp.log(mean) if family.link == "log" else xp.log(mean / (1 - mean))


def slope(family: Family, mean: Any) -> Any:
    """The derivative of the inverse link where it equals `mean`."""
    return {"identity": 1.0, "log": mean, "logit": mean * (1 - mean)}[family.link]


def link_noise(family: Family, mean: Any, sites: Mapping[str, Any], trials: Any = 1) -> Any:
    """The variance of one observation carried to the link scale, leaving extra zeros aside."""
    if "log_tau2" in sites:
        return exp(sites["log_tau2"])
    if "log_alpha" in sites:
        return exp(-sites["log_alpha"])
    if "log_phi" in sites:
        return exp(sites["log_phi"]) * mean ** (sites["power"] - 2)
    if "log_precision" in sites:
        return 1 / (slope(family, mean) * (1 + exp(sites["log_precision"])))
    return 1 / (slope(family, mean) * trials) + (1 / sites["kappa"] if "kappa" in sites else 0)


def can_be_zero(family: Family) -> bool:
    """Whether a response can sit where the link function is infinite."""
    return family.link != "identity" and bool(family.values.allows(np.zeros(())))
