"""`field(by=species, factors=k)`: each level's field is a mixture of k fields that all levels share.

    loadings ~ Normal(0, 1 / k)        loadings = directions @ triangle @ any rotation

No result depends on the rotation, so it is dropped. For any orthogonal `directions`, the triangle then has
chi variates on its diagonal and normals below it (Leung and Drton, 2016). The first directions are the
principal components of a rough fit, along which the data fix the triangle best.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax import Array

from sivi_numpyro.formula.parsing import Call
from sivi_numpyro.terms.base import Prior, Term, TermBlock, Training
from sivi_numpyro.terms.effect import Doubt, Draws, Effect, Inputs, Part, Seed
from sivi_numpyro.terms.fields.field import Field
from sivi_numpyro.terms.fields.field_effect import FieldEffect
from sivi_numpyro.terms.fields.remainder import MOST_LATENTS
from sivi_numpyro.terms.fields.surface import OPTIONS
from sivi_numpyro.terms.matrices import Blocks, Matrix, by_nodes, dot, indicators
from sivi_numpyro.terms.multiplier import Multiplier
from sivi_numpyro.terms.time.chain import Chain
from sivi_numpyro.validation import require_count

# Each factor is a field of its own, and the conditional's factor grows with the square of their number.
MAX_FACTORS = 6

# The default rank shares this many coefficients between the factors and times.
_BUDGET, _MIN_RANK = 300, 30
# The directions are chosen on this many leading basis functions.
_PILOT_RANK = 30


class Factors(Field):
    """A `Field` whose levels' coefficients, and whose remainder, are mixed from independent unit fields.

    Attributes:
        directions: Shape (levels, levels).
    """

    options = ("time", "dynamics", "by", *OPTIONS, "factors")

    def __init__(self, call: Call, training: Training) -> None:
        self.count = call.setting("factors")
        super().__init__(call, training)
        levels, times = self.copies
        if self.by is None or not self.by.levels:
            raise ValueError(
                "factors needs by to be a factor, such as the species; C(x) makes one of numbers"
            )
        if self.count > levels:
            raise ValueError(f"factors is {self.count}, but {self.by.values.name} has only {levels} levels")
        self.directions = self._directions(training)
        self.surface.sds = [sd for sd in self.surface.sds if sd.given is not None] or self.surface.sds[:1]
        # The data fix only the sum of a level's intercept and its field's mean, a product of two latents. So
        # where each copy has an intercept, that is measured from the mean.
        ones = (
            np.eye(levels * times, dtype=np.float32)[self.copy]
            if levels * times <= training.X.shape[1]
            else None
        )
        self.intercepts, self.means = None, np.zeros(self.surface.width)
        if ones is not None and np.allclose(training.unexplained(ones), 0, atol=1e-4):
            self.intercepts, self.means = (
                np.linalg.lstsq(training.X, ones)[0],
                self.surface.values.mean(axis=0),
            )
        self.own = f"factor{self.surface.tag}"
        self.units = np.zeros(0, int)

    @classmethod
    def claims(cls, call: Call) -> bool:
        return "factors" in call.options

    @classmethod
    def check(cls, call: Call) -> list[str]:
        if require_count("factors", call.setting("factors")) > MAX_FACTORS:
            raise ValueError(f"factors is {call.setting('factors')}; the limit is {MAX_FACTORS}")
        if "by" not in call.options:
            raise ValueError("factors needs the option by, such as by=species")
        return super().check(call)

    def revised(self, terms: Sequence[Term], training: Training) -> Term:
        sites, times = self.surface.sites, self.copies[1]
        units, unit = np.unique(sites.of_row * times + self.index, return_inverse=True)
        if self.surface.basis.rank < len(sites) and len(units) * self.count <= MOST_LATENTS:
            cells, cell = np.unique(np.column_stack([unit, self.level]), axis=0, return_inverse=True)
            self.units, self.cells = units, cells.T
            self.further = [TermBlock(f"{self.site}_left_out", indicators(cell.ravel()), (len(cells),))]
        else:
            self.surface.drop_noise()
        return self

    @property
    def latents(self) -> dict[str, tuple[int, ...]]:
        """The triangle's first rows and its others, the shared fields, and their remainder if any."""
        shapes = {
            f"{self.own}_first": (self.count, self.count),
            f"{self.own}_others": ((self.copies[0] - self.count) * self.count,),
            self.own: (self.copies[1], self.count, self.surface.width),
            f"{self.own}_left_out": (len(self.units), self.count),
        }
        return {site: shape for site, shape in shapes.items() if shape[0] or site.endswith("others")}

    def prior(self) -> list[Prior | Array]:
        (scales, correlation), times, count = self.sample(), self.copies[1], self.count
        # The unit is the squared length of a factor's loadings, so each sets out along its direction.
        unit, size = self.copies[0] / count, jnp.sqrt(jnp.mean(scales.sds**2))
        law: Any = dist.Gamma((count - np.arange(count)) / 2, unit * count / 2).to_event(1)
        squares = unit * numpyro.sample(f"{self.own}_squares", law)

        # These trade against the fields, so they are hyperparameters, which the fields then follow.
        first = jnp.diag(jnp.sqrt(squares))
        if count > 1:
            law = dist.Normal(0, count**-0.5).expand([count * (count - 1) // 2]).to_event(1)
            first = first.at[np.tril_indices(count, -1)].set(numpyro.sample(f"{self.own}_below", law))

        def chain(*when: np.ndarray) -> Chain | None:
            return self.dynamics.chain(correlation, *when) if self.dynamics else None

        fields = Prior(size * scales.relative, scales.whiten, chain(np.arange(times)))
        priors: list[Prior | Array] = [
            first,
            Prior(count**-0.5) if self.copies[0] > count else jnp.zeros(0),
            fields,
        ]
        if len(self.units):
            site, index = np.divmod(self.units, times)
            sd = size * jnp.sqrt(-jnp.expm1(-self.surface.hazard[site, None] * scales.rate))
            priors.append(Prior(sd, chain=chain(index, site), is_remainder=True))
        return priors

    def combine(self, latents: list[Array]) -> list[Array]:
        loadings = numpyro.deterministic(f"{self.own}_loadings", self._loadings(latents, jnp))
        mixed = [jnp.einsum("lf,tfr->ltr", loadings, latents[2], precision="highest").reshape(self.shape)]
        if len(self.units):
            mixed.append(dot(latents[3], loadings.T)[self.cells[0], self.cells[1]])
        return [numpyro.deterministic(block.site, one) for block, one in zip(self.blocks, mixed, strict=True)]

    def absorbed(self, coefficients: list[Array]) -> Any:
        if self.intercepts is None:
            return 0.0
        return dot(self.intercepts, dot(coefficients[0].reshape(-1, len(self.means)), self.means))

    def linearised(self, designs: list[Any], latents: list[np.ndarray]) -> list[Matrix | None]:
        copy, basis = (part[:, 0] for part in by_nodes(designs[0]))
        (level, time), basis = np.divmod(copy, self.copies[1]), basis - self.means.astype(basis.dtype)
        loadings = self._loadings(latents, np)[level].astype(basis.dtype)
        found = [Blocks(time, (loadings[:, :, None] * basis[:, None]).reshape(len(basis), -1))]
        fields = np.einsum("nfr,nr->nf", latents[2].astype(basis.dtype)[time], basis)
        if len(self.units):
            found.append(Blocks(unit := self.cells[0][designs[1].indices[:, 0]], loadings))
            fields += latents[3][unit]
        others = self.directions[level, self.count :, None].astype(basis.dtype) * fields[:, None]
        return [None, others.reshape(len(basis), -1), *found]

    def effect(self, draws: Mapping[str, np.ndarray]) -> Any:
        assert self.by is not None
        size, times, tag = len(draws[self.own]), self.copies[1], self.surface.tag
        sizes = np.sqrt(np.mean([np.square(sd.values(draws) / sd.unit) for sd in self.surface.sds], axis=0))
        loadings = sizes[:, None, None] * draws[f"{self.own}_loadings"]

        # Prediction takes independent factors of one standard unit each.
        plain = _Unmixed(self, self.count)
        weights = draws[self.own].swapaxes(1, 2).reshape(size, self.count * times, -1) / sizes[:, None, None]
        unmixed = {**draws, self.site: weights}
        if len(self.units):
            site, index = np.divmod(self.units[:, None], times)
            keys = ((site * self.count + np.arange(self.count)) * times + index).ravel()
            rest = draws[f"{self.own}_left_out"].reshape(size, -1).T / sizes
            factors = plain.with_remainder(unmixed, np.ones((1, size)), keys, rest.astype(np.float32))
        else:
            factors = plain.without_remainder(plain.on_basis(unmixed))
        unit = Draws(f"factor_unit{tag}", np.full(size, self.surface.unit))
        factors = replace(factors, by=None, surface=replace(factors.surface, sd=unit))

        levels, sds = self.by.levels, np.linalg.norm(loadings, axis=2)
        first, second = np.triu_indices(len(levels), 1)
        correlations = (loadings @ loadings.swapaxes(1, 2))[:, first, second] / (
            sds[:, first] * sds[:, second]
        )
        sd_rows = [f"field_sd({self._of_level(level)})" for level in levels]
        pairs = [f"{levels[i]}, {levels[j]}" for i, j in zip(first, second, strict=True)]
        return FactorEffect(
            name=self.name,
            by=self.by,
            factors=factors,
            loadings=loadings.astype(np.float32),
            sds=Draws(f"field_sd{tag}", self.surface.unit * sds, {f"level_of_field{tag}": levels}, sd_rows),
            correlations=Draws(
                f"level_correlation{tag}",
                correlations,
                {f"pair{tag}": pairs},
                [f"correlation({pair} | {self.by.values.name})" for pair in pairs],
            ),
        )

    def _of_level(self, level: str) -> str:
        assert self.by is not None
        return self.label.replace(self.by.values.name, f"{self.by.values.name}[{level}]", 1)

    def _sd_labels(self, names: list[str], levels: list[str]) -> list[str]:
        """The levels' typical sd, and the names under which earlier releases took priors for it."""
        return [self.label, *(f"{self.label} | anchor {k + 1}" for k in range(self.count))]

    def _most_rank(self) -> int:
        return max(_BUDGET // (self.count * self.copies[1]), _MIN_RANK)

    def _loadings(self, latents: list[Any], xp: Any) -> Any:
        """Those of every level, shape (levels, factors)."""
        triangle = xp.vstack([latents[0], latents[1].reshape(-1, self.count)])
        return self.directions @ triangle if xp is np else dot(self.directions, triangle)

    def _directions(self, training: Training) -> np.ndarray:
        """The left singular vectors of rough fits of each level's field."""
        levels, times = self.copies
        basis = self.surface.values[:, : min(_PILOT_RANK, self.surface.basis.rank)]
        if not training.y.any():
            return np.eye(levels)
        residuals = pd.Series(training.unexplained(training.working_response)).groupby(self.level)
        scores = np.clip(residuals.transform(lambda own: (own - own.mean()) / (own.std(ddof=0) or 1)), -3, 3)
        fits = np.zeros((levels * times, basis.shape[1]))
        np.add.at(fits, self.copy, np.asarray(scores)[:, None] * basis)
        sizes = np.sqrt(np.bincount(self.level, minlength=levels) + 1)
        fits = fits.reshape(levels, -1) / sizes[:, None]
        vectors = np.linalg.eigh(fits @ fits.T)[1][:, ::-1]
        return vectors * np.where(vectors.sum(0) < 0, -1, 1)


class _Unmixed(Field):
    """The same field, with one level for each factor."""

    def __init__(self, field: Factors, count: int) -> None:
        vars(self).update(vars(field), copies=(count, field.copies[1]))

    @classmethod
    def claims(cls, call: Call) -> bool:
        return False

    def _level_labels(self) -> list[str]:
        return [f"factor {k + 1}" for k in range(self.copies[0])]


@dataclass(frozen=True, eq=False, kw_only=True)
class FactorEffect(Effect):
    """Independent `factors`, as the levels of one field, and the `loadings` (S, levels, factors) on them."""

    kind, switch = "factors", "field"
    by: Multiplier
    factors: FieldEffect
    loadings: np.ndarray
    sds: Draws
    correlations: Draws

    def read(self, table: pd.DataFrame) -> Inputs:
        return self.factors.read(table) | {"level": self.by.codes(table)}

    def part(self, rows: Inputs, seed: Seed) -> Part:
        values, noises = [], []
        for k, loading in enumerate(self.loadings[:, rows["level"]].T):
            mean, deviations, noise = self.factors.part(rows | {"level": 0 * rows["level"] + k}, seed)
            assert deviations is not None and noise is not None
            values.append(loading * (deviations + mean[:, None].astype(np.float32)))
            noises.append(noise.times(loading))
        return Part(np.zeros(len(rows["level"])), reduce(add, values), reduce(add, noises))

    def afresh(self, seed: Seed, options: Mapping[str, Any]) -> Effect:
        return replace(self, factors=self.factors.afresh(seed, options))  # type: ignore[arg-type]

    def doubts(self, rows: Inputs) -> list[Doubt]:
        return self.factors.doubts(rows)
