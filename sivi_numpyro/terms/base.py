"""What a term answers, and what it may learn from.

A subclass of `Term` is found by the function that calls it in a formula. It gives a design and a prior,
and after the fit an `Effect`, which predicts, reports and is saved. No other code knows its kind.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array

from sivi_numpyro.families.base import Family
from sivi_numpyro.formula import syntax
from sivi_numpyro.formula.coordinates import Coords
from sivi_numpyro.formula.parsing import Call
from sivi_numpyro.spatial.sites import Sites
from sivi_numpyro.terms.effect import Effect
from sivi_numpyro.terms.fields.domain import sites_within
from sivi_numpyro.terms.matrices import BySite, Matrix
from sivi_numpyro.terms.normal import Prior
from sivi_numpyro.terms.priors import LOG_SD_PRIOR, Hyperparameter

TERMS: dict[str, list[type["Term"]]] = {}


@dataclass(frozen=True, eq=False, kw_only=True)
class Training:
    """The rows being fitted, in standard units, and the options that terms share.

    Attributes:
        table: The n complete rows.
        reference: These and any that are held out. Levels and knots come from here, and never a response.
        y, offset, trials, weights: Shape (n,). The offset holds the overall level.
        X: The fixed effects' design, shape (n, p).
        unit: The user's value of one standard unit on the link scale.
        options: `rank`, `range`, `smoothness`, `neighbours`, `domain` and `crs`, as given to `SpatialGLMM`.
        priors: The user's, by name in the summary.
        names: The rows of the summary so far, the first `X.shape[1]` being the coefficients.
        padded: Whether to round sizes up, so that similar tables share compiled code.
        calls: All the terms of the formula but its fixed effects and offsets.
        integrates: Whether the likelihood can integrate `Noise` out of each row.
    """

    table: pd.DataFrame
    reference: pd.DataFrame
    family: Family
    y: np.ndarray
    offset: np.ndarray
    trials: np.ndarray
    weights: np.ndarray
    X: np.ndarray
    unit: float
    coordinates: Coords | None
    options: Mapping[str, Any]
    priors: Mapping[str, dist.Distribution]
    names: list[str]
    padded: bool
    calls: Sequence[Call] = ()
    integrates: bool = True
    _counts: Counter[str] = field(default_factory=Counter)

    @cached_property
    def sites(self) -> Sites:
        assert self.coordinates is not None
        return Sites.of(self.coordinates(self.table))

    @cached_property
    def field_sites(self) -> tuple[Sites, list[str]]:
        """The sites as a field sees them, which is unfolded if there is a domain; and any note on that."""
        if (domain := self.options.get("domain")) is None:
            return self.sites, []
        assert self.coordinates is not None
        return sites_within(domain, self.options["crs"], self.coordinates, self.table, self.reference)

    @cached_property
    def reference_sites(self) -> int:
        """How many distinct sites `reference` has."""
        assert self.coordinates is not None
        is_whole = len(self.reference) == len(self.table)
        return len(self.sites if is_whole else Sites.of(self.coordinates(self.reference)))

    @cached_property
    def working_response(self) -> np.ndarray:
        """A rough reading of the linear predictor, less the offset, from each row alone; shape (n,)."""
        return self.family.working_response(self.y, self.offset, self.trials)

    def unexplained(self, values: np.ndarray) -> np.ndarray:
        """What is left of `values`, shape (n, ...), after least squares on the fixed effects."""
        return values - self.X @ np.linalg.lstsq(self.X, values, rcond=None)[0]

    def number(self, kind: str) -> int:
        """0, then 1 and so on, for the names of the sites and variables of terms of one kind."""
        self._counts[kind] += 1
        return self._counts[kind] - 1

    def claim(self, name: str) -> dist.Distribution | None:
        """Take a row of the summary, and return the prior that the user gave it."""
        name = f"{name} (model)" if name in self.names[: self.X.shape[1]] else name
        if name in self.names:
            raise ValueError(f"another term already gives {name}; drop one of them")
        self.names.append(name)
        return self.priors.get(name)

    def hyperparameter(
        self, name: str, variable: str, link: str, normal: tuple[float, float], unit: float = 1.0
    ) -> Hyperparameter:
        """A scalar with a row in the summary; see `Hyperparameter`."""
        return Hyperparameter(name, variable, link, normal, unit, self.claim(name))

    def has_only_copies(self, keys: np.ndarray) -> bool:
        """Whether some rows share one of `keys` (n,), and all that do have the very same continuous response.

        As replicates they would show a dispersion of zero, where the likelihood has no bound.
        """
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        is_tied = self.family.is_continuous and np.array_equal(self.y, self.y[first][which])
        return len(first) < len(keys) and is_tied and bool(self.y.any())

    def sd(self, name: str, variable: str, per: float = 1.0) -> Hyperparameter:
        """A standard deviation on the link scale, `per` so many units of a covariate."""
        return self.hyperparameter(name, variable, "log", LOG_SD_PRIOR, self.unit / per)


class TermBlock(NamedTuple):
    """Coefficients of this `shape`, held by a deterministic `site`, and their `design` in training."""

    site: str
    design: Matrix
    shape: tuple[int, ...]
    by_site: BySite | None = None


class Term(ABC):
    """One term, learnt from the training rows by `__init__(call, training)`.

    Attributes:
        function: What calls it in a formula. Classes that share one tell their calls apart in `claims`.
        arguments: How many arguments a call has; each is a column or an expression.
        options: The names that a call may give values to; `column_options` are those that name columns.
        needs: The options of `SpatialGLMM` that must be given.
        design: On the training rows.
        shape: That of the coefficients.
        site: The name of the deterministic site that holds them.
        notes: What it chose from the data that a reader of the fit should know.
        further: Its blocks beyond the first, for what that one leaves unresolved at single sites.
        is_free: Whether it has a free effect for nearly every site or row, and so takes up noise.
        is_site_noise: Whether it is independent noise at every site, fitted or new.
    """

    function: ClassVar[str]
    arguments: ClassVar[int] = 1
    options: ClassVar[tuple[str, ...]] = ()
    column_options: ClassVar[tuple[str, ...]] = ()
    needs: ClassVar[tuple[str, ...]] = ()
    design: Matrix
    shape: tuple[int, ...]
    site: str
    notes: Sequence[str] = ()
    further: Sequence[TermBlock] = ()
    is_free: bool = False
    is_site_noise: bool = False

    def __init_subclass__(cls) -> None:
        if hasattr(cls, "function"):
            TERMS.setdefault(cls.function, []).insert(0, cls)

    @abstractmethod
    def __init__(self, call: Call, training: Training) -> None: ...

    @classmethod
    def claims(cls, call: Call) -> bool:
        return True

    @classmethod
    def check(cls, call: Call) -> list[str]:
        """Refuse a call that no table could mend, and return the columns that it names."""
        if unknown := [name for name in call.options if name not in cls.options]:
            raise ValueError(
                f"there is no option {unknown[0]}; the options are: {', '.join(cls.options) or 'none'}"
            )
        if len(call.arguments) != cls.arguments:
            raise ValueError(f"it takes {cls.arguments or 'no'} column, and options by name")
        texts = [
            *call.arguments,
            *(call.options[name] for name in cls.column_options if name in call.options),
        ]
        for text in texts:
            if not syntax.columns_in(text):
                raise ValueError(f"{text} names no column")
        return [name for text in texts for name in syntax.columns_in(text)]

    @classmethod
    def learn(cls, call: Call, training: Training) -> list["Term"]:
        """The terms that a call gives on these rows: one, unless a subclass finds reason for none or more."""
        return [cls(call, training)]

    def revised(self, terms: Sequence["Term"], training: Training) -> "Term":
        """Itself, or a term to stand in its place, once it can see what all of `terms` leave unexplained."""
        return self

    @property
    def blocks(self) -> list[TermBlock]:
        return [TermBlock(self.site, self.design, self.shape), *self.further]

    @property
    def latents(self) -> dict[str, tuple[int, ...]]:
        """The site and shape of all that `prior` describes: the blocks, unless `combine` makes those."""
        return {block.site: block.shape for block in self.blocks}

    @abstractmethod
    def prior(self) -> Prior | Array | list[Prior | Array]:
        """Sample the hyperparameters, and return a prior for each of `latents`, or its value.

        A number that depends on the data must come in an array with an axis, or a refit will compile again.
        """

    def combine(self, latents: list[Array]) -> list[Array]:
        """The coefficients of each block, from the value of each of `latents`."""
        return latents

    def absorbed(self, coefficients: list[Array]) -> Any:
        """Fixed effects (p,) that stand for a part of its blocks. Their latents are measured from these."""
        return 0.0

    def linearised(self, designs: list[Matrix], latents: list[np.ndarray]) -> Sequence[Matrix | None]:
        """The chain rule through `combine`, in NumPy: each normal latent's design, from the blocks'."""
        return designs

    @abstractmethod
    def effect(self, draws: Mapping[str, np.ndarray]) -> Effect:
        """The fitted term in the user's units, from draws (S, ...) of the model's sites."""

    def remarks(self, draws: Mapping[str, np.ndarray]) -> list[str]:
        """Further notes, from draws (S, ...) of the model's sites."""
        return []

    def problems(self, residuals: np.ndarray) -> list[str]:
        """Reasons not to trust the fit, from its Pearson residuals, shape (n,)."""
        return []
