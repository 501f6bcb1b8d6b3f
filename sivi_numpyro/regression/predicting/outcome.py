"""What is asked of a fit at new rows, and how its linear predictors combine to give that."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from sivi_numpyro.families.likelihood import Component, Role
from sivi_numpyro.formula import columns
from sivi_numpyro.regression.options import Spec
from sivi_numpyro.regression.predicting.predictor import Chunk, Predictor
from sivi_numpyro.spatial.summaries import SCALES

# Between these values of the linear predictor, float32 holds the mean and its variance.
_SINGLE = {"log": (-30, 30), "logit": (-30, 12), "cloglog": (-30, 2.5), "probit": (-7, 4.4)}


class Detections(NamedTuple):
    """What each site's own visits add to its log-odds of being occupied.

    Attributes:
        keys: Those of the sites that were visited.
        log_ratios: Shape (sites + 1, S). The last row is zero, and stands for any other site.
    """

    keys: pd.Index
    log_ratios: np.ndarray


@dataclass(frozen=True, eq=False)
class Outcome:
    """The response of a fit on one `scale`, or one `part` of its model, as in `FittedGLMM.predict`."""

    spec: Spec
    predictors: Sequence[Predictor]
    scale: str = "response"
    part: str | None = None
    evidence: Detections | None = None

    def __post_init__(self) -> None:
        if self.scale not in SCALES:
            raise ValueError(f"scale must be one of {', '.join(SCALES)}, not {self.scale!r}")
        if self.part is not None and not (self.part and self.part in self.spec.sides):
            names = columns.listed(name for name in self.spec.sides if name) or "none"
            raise ValueError(f"part must name a formula of the fit, not {self.part!r}; it has: {names}")
        is_lone = len(self.spec.likelihood.components) == 1
        if self.part and self.scale == "observation" and (self._role.site or is_lone):
            raise ValueError(f"the part {self.part} has no observations of its own; take another scale")

    @cached_property
    def role(self) -> Role | None:
        """The one linear predictor that is asked about, or None for the whole response."""
        if self.part is None and self.spec.likelihood.predicted and self.scale != "observation":
            return self.spec.likelihood.roles[self.spec.likelihood.predicted]
        return None if self.part is None else self._role

    @property
    def components(self) -> Sequence[Component]:
        return [self.role.component] if self.role else self.spec.likelihood.components

    @cached_property
    def names(self) -> list[str]:
        """The linear predictors that it depends on."""
        if self._alone is not None:
            return [self._alone]
        names = []
        for component in self.components:
            family = component.family
            sites = list(family.parameters)
            if self.scale != "observation" and self.role:
                sites = family.main_needs()
            elif self.scale != "observation" and family.mean_follows_link:
                sites = []
            names += [component.name, *(family.parameters[site].row for site in sites)]
        return [name for name in self.spec.sides if name in names]

    @property
    def trials(self) -> str | None:
        """The column of trials, if it is needed."""
        return self.spec.trials if self.scale == "observation" else None

    @property
    def key(self) -> str | None:
        """The column of sites or sources, if it is needed."""
        is_needed = self.scale == "observation" or self._alone is None and not self.role
        return self.spec.key_column if is_needed or self.evidence else None

    @property
    def is_of_sites(self) -> bool:
        """Whether it belongs to a site, and so is the same at each of its visits."""
        return self.spec.likelihood.couples_rows and self.role is not None and self.role.site is None

    @property
    def is_unbounded(self) -> bool:
        """Whether it is positive with no upper bound, so that its tail can be heavy."""
        if self.role and self.role.parameter:
            return False
        return self.scale != "link" and any(one.family.link == "log" for one in self.components)

    def expected(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        """The link or the expected value, as an origin (rows,) and draws (rows, S) to add to it."""
        zeros = np.zeros(len(chunk.trials))
        if self.evidence is not None:
            log_ratios = self.evidence.log_ratios[self.evidence.keys.get_indexer(chunk.key)]
            return zeros, expit(chunk.linears[self.components[0].name].values + log_ratios)
        if self._alone is not None:
            linear = chunk.linears[self._alone]
            if self.scale == "link" or not (self.role and self.role.parameter):
                return linear.mean, linear.deviations
            return zeros, self.role.parameter.to_label(self.role.parameter.from_link(linear.values))
        means = []
        for component in self.components:
            family, linear = component.family, chunk.linears[component.name]
            eta = linear.deviations + linear.mean[:, None].astype(np.float32)
            low, high = _SINGLE.get(family.link, (0, 0))
            eta = eta if low <= eta.min() and eta.max() <= high else linear.values
            sites = {site: np.asarray(v, eta.dtype) for site, v in self.sites(component, chunk).items()}
            mean = family.main_mean if self.role else family.mean
            means.append(mean(eta, sites, chunk.trials[:, None].astype(eta.dtype)))
        values = reduce(np.multiply, means)
        return zeros, np.log(values) if self.scale == "link" else values

    def sites(self, component: Component, chunk: Chunk) -> dict[str, np.ndarray]:
        """The family's parameters, of shape (S,) or (rows, S), and its `key` (rows, 1) if that was read."""
        sites = {"key": chunk.key[:, None]} if self.key else {}
        (predictor,) = (one for one in self.predictors if one.part == component.name)
        labelled = {one.variable: one.values for one in predictor.parameters}
        for site, parameter in component.family.parameters.items():
            if parameter.label in labelled:
                sites[site] = parameter.from_label(labelled[parameter.label])
            elif parameter.row in chunk.linears:
                sites[site] = parameter.from_link(chunk.linears[parameter.row].values)
        return sites

    def observations(self, chunk: Chunk, randoms: Iterator[np.random.Generator], seed: int) -> np.ndarray:
        """New observations (size, S) at the real rows of `chunk`, each from the next of `randoms`."""
        inputs = [
            (one.family, chunk.linears[one.name].values, self.sites(one, chunk)) for one in self.components
        ]
        draws = np.ones((chunk.size, inputs[0][1].shape[1]))
        for row, random in zip(range(chunk.size), randoms, strict=False):
            for family, eta, sites in inputs:
                own: dict[str, Any] = {
                    site: values[row] if values.ndim > 1 else values for site, values in sites.items()
                }
                if family.couples_rows:
                    own["shared"] = np.random.default_rng([seed, chunk.key[row]]).random(eta.shape[1])
                draws[row] *= family.draw(random, eta[row], own, chunk.trials[row])
        return draws

    @property
    def _role(self) -> Role:
        return self.spec.likelihood.roles[self.part or ""]

    @cached_property
    def _alone(self) -> str | None:
        """The linear predictor that gives it with no help from a family's mean, if there is one."""
        if self.role and (self.scale == "link" or self.role.site):
            return self.role.name
        (first, *others), is_link = self.components, self.scale == "link"
        is_plain = not others and not first.name and (is_link or first.family.link == "identity")
        return first.name if is_plain and self.scale != "observation" else None
