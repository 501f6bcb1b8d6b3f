"""Several kinds of survey on one linear predictor, with a family for each."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from sivi_numpyro.families.base import Family, SiteValues
from sivi_numpyro.families.numerics.arrays import libraries
from sivi_numpyro.families.values import NONNEGATIVE, REAL


class Sources(Family):
    """Row i follows the family numbered `sites["key"][i]`.

    Beside families with a log link, those of probabilities must have the cloglog link: then a presence is a
    Poisson count that is not zero, and all of them see one density.
    """

    name, key = "sources", "source"

    def __init__(self, families: Mapping[str, Family]) -> None:
        self.labels, self.families = tuple(families), tuple(families.values())
        links = {family.link for family in self.families}
        self.link = "log" if links == {"log", "cloglog"} else self.families[0].link
        if len(links) > 1 and links != {"log", "cloglog"}:
            found = ", ".join(f"{label!r} has {family.link}" for label, family in families.items())
            raise ValueError(f"family: the sources must share one link, but {found}")
        self.values = REAL if self.link == "identity" else NONNEGATIVE
        self.has_trials = any(family.has_trials for family in self.families)
        self.parameters = {
            f"{site}_{k}": replace(
                parameter,
                label=f"{parameter.label}_{k}",
                name=f"{self.labels[k]}: {parameter.label}",
                unit_power=parameter.unit_power if self.link == "identity" else lambda sites: 0,
            )
            for k, family in enumerate(self.families)
            for site, parameter in family.parameters.items()
        }

    @property
    def is_continuous(self) -> bool:
        return all(family.is_continuous for family in self.families)

    @property
    def has_units(self) -> bool:
        return False

    @property
    def mean_follows_link(self) -> bool:
        return all(family.mean_follows_link for family in self.families)

    def by_source(self, key: Any) -> list[tuple[str, Family, Any]]:
        return [(self.labels[k], self.families[k], key == k) for k in np.unique(key[key >= 0])]

    def split(self, sites: SiteValues) -> list[tuple[np.ndarray, Family, SiteValues]]:
        key = sites["key"]
        sources = np.unique(key).tolist() if isinstance(key, np.ndarray) else []
        return [(np.flatnonzero(key == k), self.families[k], self._own_sites(k, sites)) for k in sources]

    def pull(self, site: str | None, y: np.ndarray, trials: np.ndarray, key: Any) -> np.ndarray:
        pull = np.zeros(len(y))
        if site is None:
            for _, family, own in self.by_source(key):
                pull[own] = family.pull(None, y[own], trials[own], None)
        return pull

    def nugget_obstacle(self, trials: np.ndarray) -> str:
        reasons = [family.nugget_obstacle(trials) for family in self.families]
        return reasons[0] if all(reasons) else ""

    def extra(self, sites: SiteValues, trials: Any) -> tuple[Any, ...]:
        return *(sites[site] for site in self.parameters), sites["key"], trials

    def sites_of(self, extra: tuple[Any, ...]) -> dict[str, Any]:
        return dict(zip([*self.parameters, "key"], extra, strict=False))

    def log_density(self, y: Array, eta: Array, *extra: Array) -> Array:
        return self._densities("log_density", y, (eta,), extra)

    def log_density_change(self, y: Array, eta: Array, step: Array, *extra: Array) -> Array:
        return self._densities("log_density_change", y, (eta, step), extra)

    def cumulative_logit(self, y: Array, eta: Array, *extra: Array) -> Array:
        return self._densities("cumulative_logit", y, (eta,), extra)

    def _densities(self, method: str, y: Array, links: tuple[Array, ...], extra: tuple[Array, ...]) -> Array:
        """Each row's own family's `method(y, *links, *extra)`."""

        def one(family: Family, is_own: Any, sites: SiteValues) -> Array:
            # Other sources' rows get harmless values, or their gradients would not be finite.
            xp, usual = libraries(links[0])[0], 1.0 if family.values.allows(np.ones(())) else 0.5
            own = xp.where(is_own, y, usual), *(is_own * link for link in links)
            return getattr(family, method)(*own, *family.extra(sites, xp.where(is_own, extra[-1], 1)))

        return self._each(one, self.sites_of(extra))

    def cumulative(self, y: Any, eta: Any, *extra: Any) -> Any:
        return self._each(lambda f, _, s: f.cumulative(y, eta, *f.extra(s, extra[-1])), self.sites_of(extra))

    def sampler(self, random: Any, eta: Any, *extra: Any) -> Any:
        return self._each(lambda f, own, s: f.draw(random, own * eta, s, extra[-1]), self.sites_of(extra))

    def mean(self, eta: Any, sites: SiteValues, trials: Any = 1) -> Any:
        return self._each(lambda f, _, s: f.mean(eta, s, trials), sites)

    def link_noise(self, mean: Any, sites: SiteValues, trials: Any = 1) -> Any:
        def one(family: Family, _: Any, sites: SiteValues) -> Any:
            own = mean if family.link == self.link else -libraries(mean)[0].expm1(-mean.clip(max=5))
            return family.link_noise(own, sites, trials)

        return self._each(one, sites)

    def response_sd(self, eta: Any, sites: SiteValues, trials: Any, noise: Any) -> Any:
        return self._each(lambda f, _, s: f.response_sd(eta, s, trials, noise), sites)

    def _own_sites(self, k: int, sites: SiteValues) -> dict[str, Any]:
        """The parameters of source number `k`, under its family's names."""
        return {site: sites[name] for site in self.families[k].parameters if (name := f"{site}_{k}") in sites}

    def _each(self, compute: Callable[[Family, Any, SiteValues], Any], sites: SiteValues) -> Any:
        """`compute(family, its rows, its parameters)`, from the right family in each row."""
        result: Any = 0
        for k, family in enumerate(self.families):
            value = compute(family, is_own := sites.get("key", 0) == k, self._own_sites(k, sites))
            result = libraries(value, is_own, result)[0].where(is_own, value, result)
        return result

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sources) and (other.labels, other.families) == (self.labels, self.families)

    def __hash__(self) -> int:
        return hash(self.families)


class ByRows(dist.Distribution):
    """The distribution `whole` (n,), whose density is computed by `parts`: (rows, their distribution).

    `Sources` alone would compute every family's density in every row, and keep one.
    """

    pytree_data_fields = ("whole", "parts")

    def __init__(self, whole: dist.Distribution, parts: list[tuple[np.ndarray, dist.Distribution]]) -> None:
        self.whole, self.parts = whole, parts
        super().__init__(batch_shape=whole.batch_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self.whole.support

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.whole.sample(key, sample_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        found = jnp.concatenate([part.log_prob(value[..., rows]) for rows, part in self.parts], axis=-1)
        return found[..., np.argsort(np.concatenate([rows for rows, _ in self.parts]))]
