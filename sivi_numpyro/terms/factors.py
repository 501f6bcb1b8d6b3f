"""`field(by=species, factors=k)`: each level's field is a mixture of k fields that all levels share.

Loadings are not identified under rotation. Here the shared fields are those of k anchor levels, with a
covariance of their own, and every other level regresses on them. That leaves no rotation or sign free.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from jax import Array
from scipy import linalg

from sivi_numpyro.formula.parsing import Call
from sivi_numpyro.terms import fine_choice
from sivi_numpyro.terms.base import Block, Prior, Term, Training
from sivi_numpyro.terms.chain import Whiten
from sivi_numpyro.terms.effect import Doubt, Draws, Effect, Part, Rows, Seed
from sivi_numpyro.terms.field import Field
from sivi_numpyro.terms.field_effect import FieldEffect
from sivi_numpyro.terms.matrices import Blocks, Matrix, by_nodes, dot, indicators
from sivi_numpyro.terms.multiplier import Multiplier
from sivi_numpyro.terms.priors import Hyperparameter
from sivi_numpyro.terms.remainder import MOST_LINKS
from sivi_numpyro.terms.slopes import ATANH_CORRELATION_PRIOR, correlation_root
from sivi_numpyro.terms.surface import OPTIONS
from sivi_numpyro.validation import require_count

MAX_FACTORS = 6

# The default rank shares this many coefficients between the factors and times.
_BUDGET, _MIN_RANK = 300, 30
# Anchors are chosen on this many leading basis functions.
_PILOT_RANK = 30


class Factors(Field):
    """A `Field` whose levels' coefficients, and whose remainder, are mixed from those of the anchors.

    Attributes:
        order: Shape (levels,): the anchors, and then the other levels.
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
        self.order = self._anchors_first(training)
        self.partials = [
            Hyperparameter(
                "", f"factor_correlation{self.surface.tag}_{i}_{j}", "atanh", ATANH_CORRELATION_PRIOR, 1, None
            )
            for i, j in combinations(range(self.count), 2)
        ]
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
        others = fine_choice.dense_coefficients([term for term in terms if term is not self])
        dense = others + self.count * times * self.surface.width
        if self.surface.basis.rank < len(sites) and len(units) * self.count * dense <= MOST_LINKS:
            cells, cell = np.unique(np.column_stack([unit, self.level]), axis=0, return_inverse=True)
            self.units, self.cells = units, cells.T
            self.further = [Block(f"{self.site}_left_out", indicators(cell.ravel()), (len(cells),))]
        else:
            self.surface.drop_noise()
        return self

    @property
    def latents(self) -> dict[str, tuple[int, ...]]:
        """The shared fields, their remainder if there is one, and how the other levels follow the anchors."""
        shapes = {
            self.own: (self.copies[1], self.count, self.surface.width),
            f"{self.own}_left_out": (len(self.units), self.count),
            f"{self.own}_following": (len(self.order) - self.count, self.count),
        }
        return {site: shape for site, shape in shapes.items() if shape[0]}

    def prior(self) -> list[Prior | Array]:
        (scales, correlation), times, count = self.sample(), self.copies[1], self.count
        root = jnp.array(correlation_root(count, [one.sample() for one in self.partials], jnp))
        inverse, log_determinant = _inverse(root), -jnp.log(jnp.diag(root)).sum()

        def shared(sd: Array, in_space: Whiten | None, *when: np.ndarray) -> Prior:
            """For coefficients of shape (m, factors, ...)."""

            def whiten(x: Array) -> tuple[Array, Any]:
                x, gained = in_space(x) if in_space else (x, 0)
                white = jnp.einsum("fg,mg...->mf...", inverse, x, precision="highest")
                return white, gained + x.size // count * log_determinant

            return Prior(sd, whiten, self.dynamics.chain(correlation, *when) if self.dynamics else None)

        priors: list[Prior | Array] = [
            shared(scales.sds[:, None] * scales.relative, scales.whiten, np.arange(times))
        ]
        if len(self.units):
            site, index = np.divmod(self.units, times)
            sd = jnp.sqrt(-jnp.expm1(-self.surface.hazard[site, None] * scales.rate)) * scales.sds
            priors.append(shared(sd, None, index, site))
        if len(self.order) > count:
            # A level's loadings on independent factors are normal, and give it the anchors' typical variance.
            relative = scales.sds * jax.lax.rsqrt(jnp.mean(scales.sds**2) / count)
            priors.append(Prior(1 / relative, lambda x: (dot(x, root), -len(x) * log_determinant)))
        return priors

    def combine(self, latents: list[Array]) -> list[Array]:
        mixing = numpyro.deterministic(f"{self.own}_mixing", self._mixing(latents, jnp))
        mixed = [jnp.einsum("lf,tfr->ltr", mixing, latents[0], precision="highest").reshape(self.shape)]
        if len(self.units):
            mixed.append(dot(latents[1], mixing.T)[self.cells[0], self.cells[1]])
        return [numpyro.deterministic(block.site, one) for block, one in zip(self.blocks, mixed, strict=True)]

    def linearised(self, designs: list[Any], latents: list[np.ndarray]) -> list[Matrix]:
        copy, basis = (part[:, 0] for part in by_nodes(designs[0]))
        level, time = np.divmod(copy, self.copies[1])
        mixing = self._mixing(latents, np)[level].astype(basis.dtype)
        found: list[Matrix] = [Blocks(time, (mixing[:, :, None] * basis[:, None]).reshape(len(basis), -1))]
        fields = np.einsum("nfr,nr->nf", latents[0].astype(basis.dtype)[time], basis)
        if len(self.units):
            found.append(Blocks(unit := self.cells[0][designs[1].indices[:, 0]], mixing))
            fields = fields + latents[1][unit]
        if len(self.order) > self.count:
            follower = np.argsort(self.order)[level] - self.count
            found.append(Blocks(np.maximum(follower, 0), fields * (follower[:, None] >= 0)))
        return found

    def effect(self, draws: Mapping[str, np.ndarray]) -> Any:
        assert self.by is not None
        size, times, tag = len(draws[self.own]), self.copies[1], self.surface.tag
        rows = correlation_root(self.count, [one.values(draws) for one in self.partials], np)
        root = np.array([[np.broadcast_to(entry, size) for entry in row] for row in rows]).transpose(2, 0, 1)
        root = root * np.column_stack([sd.values(draws) / sd.unit for sd in self.surface.sds])[:, :, None]
        loadings, inverse = draws[f"{self.own}_mixing"] @ root, np.linalg.inv(root)

        # Prediction takes independent factors of one standard unit each.
        plain = _Unmixed(self, self.count)
        weights = np.einsum("sfg,stgr->sftr", inverse, draws[self.own]).reshape(size, self.count * times, -1)
        unmixed = {**draws, self.site: weights}
        if len(self.units):
            site, index = np.divmod(self.units[:, None], times)
            keys = ((site * self.count + np.arange(self.count)) * times + index).ravel()
            rest = np.einsum("sfg,sug->ufs", inverse, draws[f"{self.own}_left_out"]).reshape(-1, size)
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
        return [f"{self.label} | anchor {k + 1}" for k in range(self.count)]

    def _most_rank(self) -> int:
        return max(_BUDGET // (self.count * self.copies[1]), _MIN_RANK)

    def _mixing(self, latents: list[Any], xp: Any) -> Any:
        """How each level follows the anchors, shape (levels, factors)."""
        followers = latents[-1:] if len(self.order) > self.count else []
        return xp.vstack([xp.eye(self.count), *followers])[np.argsort(self.order)]

    def _anchors_first(self, training: Training) -> np.ndarray:
        """The levels whose fields are the clearest, and the least alike, by a pivoted QR of rough fits."""
        levels, times = self.copies
        basis = self.surface.values[:, : min(_PILOT_RANK, self.surface.basis.rank)]
        if not training.y.any():
            return np.argsort(-np.bincount(self.level, minlength=levels), kind="stable")
        residuals = pd.Series(training.unexplained(training.working_response)).groupby(self.level)
        scores = np.clip(residuals.transform(lambda own: (own - own.mean()) / (own.std(ddof=0) or 1)), -3, 3)
        fits = np.zeros((levels * times, basis.shape[1]))
        np.add.at(fits, self.copy, np.asarray(scores)[:, None] * basis)
        sizes = np.sqrt(np.bincount(self.level, minlength=levels) + 1)
        return linalg.qr(fits.reshape(levels, -1).T / sizes, mode="r", pivoting=True)[1]


class _Unmixed(Field):
    """The same field, with one level for each factor."""

    def __init__(self, field: Factors, count: int) -> None:
        vars(self).update(vars(field), copies=(count, field.copies[1]))

    @classmethod
    def claims(cls, call: Call) -> bool:
        return False

    def _level_labels(self) -> list[str]:
        return [f"factor {k + 1}" for k in range(self.copies[0])]


def _inverse(root: Array) -> Array:
    """Of a small lower triangular matrix, by substitution, which compiles to less than a solver."""
    rows: list[Any] = []
    for j, unit in enumerate(np.eye(len(root))):
        rows.append((unit - sum(root[j, i] * rows[i] for i in range(j))) / root[j, j])
    return jnp.stack(rows)


@dataclass(frozen=True, eq=False, kw_only=True)
class FactorEffect(Effect):
    """Independent `factors`, as the levels of one field, and the `loadings` (S, levels, factors) on them."""

    kind, switch = "factors", "field"
    by: Multiplier
    factors: FieldEffect
    loadings: np.ndarray
    sds: Draws
    correlations: Draws

    def read(self, table: pd.DataFrame) -> Rows:
        return self.factors.read(table) | {"level": self.by.codes(table)}

    def part(self, rows: Rows, seed: Seed) -> Part:
        values, noises = [], []
        for k, loading in enumerate(self.loadings[:, rows["level"]].T):
            mean, deviations, noise = self.factors.part(rows | {"level": 0 * rows["level"] + k}, seed)
            assert deviations is not None and noise is not None
            values.append(loading * (deviations + mean[:, None].astype(np.float32)))
            noises.append(noise.times(loading))
        return Part(np.zeros(len(rows["level"])), reduce(add, values), reduce(add, noises))

    def afresh(self, seed: Seed, options: Mapping[str, Any]) -> Effect:
        return replace(self, factors=self.factors.afresh(seed, options))  # type: ignore[arg-type]

    def doubts(self, rows: Rows) -> list[Doubt]:
        return self.factors.doubts(rows)
