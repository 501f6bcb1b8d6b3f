"""A family of probabilities under the cloglog or probit link."""

from typing import Any

import numpy as np
from jax import Array

from sivi_numpyro.families.base import Family, SiteValues
from sivi_numpyro.families.links import LINKS


class Relinked(Family):
    """`logistic`, a family with the logit link, at the log-odds that `link` gives the linear predictor."""

    def __init__(self, logistic: Family, link: str) -> None:
        self.logistic, self.link = logistic, link
        self.name, self.values, self.parameters = logistic.name, logistic.values, logistic.parameters
        self.has_trials, self.has_dispersion = logistic.has_trials, logistic.has_dispersion
        self.overdispersion_advice = logistic.overdispersion_advice

    def _log_odds(self, eta: Any) -> Any:
        log_odds = LINKS[self.link].log_odds
        assert log_odds is not None
        return log_odds(eta)

    def log_density(self, y: Array, eta: Array, *extra: Array) -> Array:
        return self.logistic.log_density(y, self._log_odds(eta), *extra)

    def cumulative(self, y: Any, eta: Any, *extra: Any) -> Any:
        return self.logistic.cumulative(y, self._log_odds(eta), *extra)

    def cumulative_logit(self, y: Any, eta: Any, *extra: Any) -> Any:
        return self.logistic.cumulative_logit(y, self._log_odds(eta), *extra)

    def sampler(self, random: Any, eta: Any, *extra: Any) -> Any:
        return self.logistic.sampler(random, self._log_odds(eta), *extra)

    def link_noise(self, mean: Any, sites: SiteValues, trials: Any = 1) -> Any:
        stretch = self.logistic.slope(mean) / self.slope(mean)
        return self.logistic.link_noise(mean, sites, trials) * stretch**2

    def nugget_obstacle(self, trials: np.ndarray) -> str:
        return self.logistic.nugget_obstacle(trials)

    def __repr__(self) -> str:
        return f"<{self.name} family, {self.link} link>"
