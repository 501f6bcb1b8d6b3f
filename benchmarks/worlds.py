"""Simulated surveys with known truths, one kind for each term and family, made without the package.

A world is a 20 by 20 grid in five years. Its table has the expected response `truth` and a response `z`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from scipy import special, stats
from scipy.spatial.distance import cdist

import sivi_numpyro as sn

SIDE, YEARS = 20, 5
CELLS = np.indices((SIDE, SIDE)).reshape(2, -1).T
XY = {"coords": ("x", "y")}

_LAKES = [shapely.box(-1, -1, SIDE / 2 - 0.6, SIDE), shapely.box(SIDE / 2 - 0.4, -1, SIDE, SIDE)]
_DISTRICTS = np.arange(25).reshape(5, 5)
_EDGES = [
    pair for one in (_DISTRICTS, _DISTRICTS.T) for pair in zip(one[1:].flat, one[:-1].flat, strict=True)
]


class World:
    """Random ingredients. Each is an array over the rows of `grid`: year after year, all the cells."""

    def __init__(self, seed: list[int], smoothness: float) -> None:
        self.rng, self.smoothness = np.random.default_rng(seed), smoothness
        grid = pd.DataFrame(np.tile(CELLS, (YEARS, 1)), columns=["x", "y"])
        grid["year"], grid["cell"] = np.divmod(grid.index, len(CELLS))
        grid["district"] = grid.x // 4 * 5 + grid.y // 4
        grid["u"], grid["v"] = np.random.default_rng(0).uniform(-1.5, 1.5, (2, len(grid)))
        self.grid = grid
        # The range and sd of each field that has been drawn, in turn.
        self.parameters: list[tuple[float, float]] = []
        self.trend = self.rng.normal(0, 0.2) + self.rng.normal(0, 0.08) * grid.year.to_numpy()

    def fields(self, sd: float, count: int = YEARS) -> np.ndarray:
        """Exact Matérn fields (count, cells) with an sd near `sd`, and a range of 1/20 to 2 widths."""
        range_, sd = SIDE * np.exp(self.rng.uniform(np.log(0.05), np.log(2))), sd * self.rng.uniform(0.7, 1.3)
        self.parameters.append((range_, sd))
        scaled = np.sqrt(8 * self.smoothness) * cdist(CELLS, CELLS) / range_
        correlation = np.exp(-scaled) * (1 + scaled * (self.smoothness == 1.5))
        root = np.linalg.cholesky(correlation + 1e-9 * np.eye(len(CELLS)))
        return sd * self.rng.normal(size=(count, len(CELLS))) @ root.T

    def static(self, sd: float = 0.7) -> np.ndarray:
        return np.tile(self.fields(sd, 1)[0], YEARS)

    def autoregressive(self, noise: np.ndarray) -> np.ndarray:
        kept = self.rng.uniform(0.2, 0.9)
        for year in range(1, YEARS):
            noise[year] = kept * noise[year - 1] + np.sqrt(1 - kept**2) * noise[year]
        return noise

    def poisson(self, eta: np.ndarray) -> pd.DataFrame:
        return self.grid.assign(truth=np.exp(1 + eta), z=self.rng.poisson(np.exp(1 + eta)))

    def bernoulli(self, eta: np.ndarray, inverse_link: Callable = special.expit) -> pd.DataFrame:
        return self.grid.assign(truth=inverse_link(eta), z=self.rng.random(len(eta)) < inverse_link(eta))

    def binomial(self, eta: np.ndarray) -> pd.DataFrame:
        return self.grid.assign(truth=special.expit(eta), n=6, z=self.rng.binomial(6, special.expit(eta)))

    def tweedie(self, eta: np.ndarray) -> pd.DataFrame:
        """With a power of 1.5 and phi = 1.2."""
        mean = np.exp(eta)
        count = self.rng.poisson(np.sqrt(mean) / 0.6)
        return self.grid.assign(truth=mean, z=self.rng.gamma(count, 0.6 * np.sqrt(mean)))


@dataclass(frozen=True)
class Kind:
    """How to make a world's table, and the arguments of the model that is right for it."""

    table: Callable[[World], pd.DataFrame]
    formula: str
    family: object
    options: dict

    def spec(self, **settings: object) -> sn.SpatialGLMM:
        """`settings` are for its fields, if it has any."""
        settings = settings if "coords" in self.options else {}
        return sn.SpatialGLMM(self.formula, self.family, **self.options, **settings)


_FIELDS = {
    "static": ("", lambda w: 0),
    "iid": (" + field(time=year)", lambda w: w.fields(0.5).ravel()),
    "ar1": (" + field(time=year, dynamics='ar1')", lambda w: w.autoregressive(w.fields(0.6)).ravel()),
    "walk": (" + field(time=year, dynamics='rw')", lambda w: w.fields(0.3).cumsum(axis=0).ravel()),
    "varying": (" + u + field(by=u)", lambda w: (0.3 + w.static(0.4)) * w.grid.u.to_numpy()),
}


def _with_field(field: str, family: str) -> Kind:
    term, values = _FIELDS[field]
    options = XY | ({"trials": "n"} if family == "binomial" else {})
    return Kind(
        lambda w: getattr(w, family)(w.trend + w.static() + values(w)), f"z ~ year{term}", family, options
    )


def _two_parts(w: World) -> pd.DataFrame:
    table, size = w.bernoulli(0.5 + w.trend + w.static(1)), np.exp(0.5 * w.grid.u)
    return table.assign(truth=table.truth * size, z=table.z * w.rng.gamma(2, size / 2))


def _dispersion(w: World) -> pd.DataFrame:
    mean, shape = np.exp(w.trend + w.static()), np.exp(1 + 0.7 * w.grid.u)
    return w.grid.assign(truth=mean, z=w.rng.gamma(shape, mean / shape))


def _occupancy(w: World) -> pd.DataFrame:
    """Each cell in each year is a site, whose three visits share its truth: totals count it once."""
    sites = w.bernoulli(0.3 + w.trend + w.static(1)).rename_axis("site").reset_index()
    sites["truth"] /= 3
    table = pd.concat([sites.assign(visit=visit) for visit in range(3)], ignore_index=True)
    return table.assign(z=table.z & (w.rng.random(len(table)) < special.expit(0.6 - 0.5 * table.visit)))


def _sources(w: World) -> pd.DataFrame:
    is_count = (w.grid.u > 0.5).to_numpy()
    table = w.poisson(w.trend + w.static() - 1.3 * ~is_count).assign(kind=np.where(is_count, "count", "seen"))
    return table.assign(
        truth=np.where(is_count, table.truth, -np.expm1(-table.truth)),
        z=np.where(is_count, table.z, table.z > 0),
    )


def _species(w: World) -> pd.DataFrame:
    fields = w.rng.normal(0, 0.5, (4, 2)) @ w.fields(1, 2)
    tables = [
        w.poisson(w.trend + np.tile(one, YEARS)).assign(species=f"s{k}") for k, one in enumerate(fields)
    ]
    return pd.concat(tables, ignore_index=True)


def _poisson_link(w: World) -> pd.DataFrame:
    groups, weight = np.exp(w.trend + w.static()), np.exp(w.static(0.4))
    met = -np.expm1(-groups)
    catch = (w.rng.random(len(met)) < met) * w.rng.gamma(2, groups * weight / met / 2)
    return w.grid.assign(truth=groups * weight, z=catch)


def _areas(w: World) -> pd.DataFrame:
    links = np.zeros((25, 25))
    links[tuple(np.transpose(_EDGES))] = 1
    smooth = np.linalg.pinv(np.diag((links + links.T).sum(axis=1)) - links - links.T)
    share, sd = w.rng.uniform(0.2, 0.9), w.rng.uniform(0.4, 0.8)
    covariance = share * smooth / stats.gmean(np.diag(smooth)) + (1 - share) * np.eye(25)
    states = w.autoregressive(sd * w.rng.normal(size=(YEARS, 25)) @ np.linalg.cholesky(covariance).T)
    return w.poisson(w.trend + states[w.grid.year, w.grid.district])


def _series(w: World) -> pd.DataFrame:
    states = w.autoregressive(w.rng.uniform(0.3, 0.7) * w.rng.normal(size=(YEARS, 5)))
    band = w.grid.district // 5
    return w.poisson(w.trend + states[w.grid.year, band]).assign(band=band)


def _surface(w: World) -> pd.DataFrame:
    slopes, phases = w.rng.normal(0, 1, (2, 12)), w.rng.uniform(0, 2 * np.pi, 12)
    return w.poisson(w.trend + 0.25 * np.cos(w.grid[["u", "v"]].to_numpy() @ slopes + phases).sum(axis=1))


def _lakes(w: World) -> pd.DataFrame:
    """A dam between two columns of cells leaves two independent fields."""
    return w.poisson(w.trend + np.where(w.grid.x < SIDE / 2, *w.fields(0.7, 2)[:, w.grid.cell]))


def _betabinomial(w: World) -> pd.DataFrame:
    chance = special.expit(w.trend + w.static())
    return w.grid.assign(truth=chance, n=10, z=w.rng.binomial(10, w.rng.beta(6 * chance, 6 - 6 * chance)))


def _negbinomial1(w: World) -> pd.DataFrame:
    mean = np.exp(1.5 + w.trend + w.static())
    return w.grid.assign(truth=mean, z=w.rng.negative_binomial(mean / 2, 1 / 3))


def _cloglog(w: World) -> pd.DataFrame:
    return w.bernoulli(w.trend + w.static() - 0.4, lambda eta: -np.expm1(-np.exp(eta)))


FIELDS = {
    f"{field} {family}": _with_field(field, family)
    for field in _FIELDS
    for family in ("poisson", "tweedie", "binomial")
}
JOINT = {
    "two parts": Kind(
        _two_parts, "z ~ year", "delta_gamma", XY | {"formulas": {"positive": "~ u - field()"}}
    ),
    "dispersion": Kind(_dispersion, "z ~ year", "gamma", XY | {"formulas": {"shape": "~ u"}}),
    "occupancy": Kind(
        _occupancy, "z ~ year", "occupancy", XY | {"site": "site", "formulas": {"detection": "~ visit"}}
    ),
    "sources": Kind(
        _sources, "z ~ year + kind", {"count": "poisson", "seen": "bernoulli"}, XY | {"source": "kind"}
    ),
    "species": Kind(_species, "z ~ year + species + field(by=species, factors=2) - field()", "poisson", XY),
    "poisson link": Kind(_poisson_link, "z ~ year", "delta_poisson_link_gamma", XY),
}
TERMS = {
    "areas": Kind(
        _areas, "z ~ year + areas(district, time=year, dynamics='ar1')", "poisson", {"neighbours": _EDGES}
    ),
    "series": Kind(_series, "z ~ year + series(year, by=C(band))", "poisson", {}),
    "surface": Kind(_surface, "z ~ year + s(u, v)", "poisson", {}),
    "domain": Kind(_lakes, "z ~ year", "poisson", XY | {"domain": _LAKES}),
    "betabinomial": Kind(_betabinomial, "z ~ year", "betabinomial", XY | {"trials": "n"}),
    "negbinomial1": Kind(_negbinomial1, "z ~ year", "negbinomial1", XY),
    "cloglog": Kind(_cloglog, "z ~ year", "bernoulli", XY | {"link": "cloglog"}),
}
