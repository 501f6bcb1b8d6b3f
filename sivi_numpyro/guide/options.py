"""The choices that define a semi-implicit guide, checked once."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np

from sivi_numpyro.gaussian.expectations import Expansion
from sivi_numpyro.gaussian.warm_start import Start
from sivi_numpyro.gaussian.whitening import Whitening, whitening_from
from sivi_numpyro.guide.coupling import coupled_globals, with_coupling
from sivi_numpyro.guide.family import GuideFamily
from sivi_numpyro.guide.network import ACTIVATIONS
from sivi_numpyro.target.sites import Layout, Outline
from sivi_numpyro.target.tracing import array_module
from sivi_numpyro.validation import require_count, require_positive

# What other autoguides take and this one has no use for.
REFUSED = {
    "rank": "Its start finds the correlations by itself. `noise_dim` sets how many directions can bend.",
    "batch_ndim": "It draws all latents jointly.",
    "hessian_fn": "Its start is fitted by gradients, not by a Hessian at the mode.",
    **dict.fromkeys(
        ("num_flows", "hidden_dims", "hidden_factors", "skip_connections", "nonlinearity"),
        "It is no flow. Its one network takes `hidden` and `activation`.",
    ),
    **dict.fromkeys(
        ("K", "base_dist", "eta_init", "eta_max", "gamma_init", "subsample_plate"),
        "It does no annealing. `from_svi(correct=True)` runs chains after training.",
    ),
}


@dataclass(frozen=True)
class Options:
    """See `SemiImplicitGuide` for the meaning of each field."""

    hidden: Sequence[int] = (40, 60, 40)
    activation: str | Callable[[jax.Array], jax.Array] = "silu"
    noise_dim: int | None = 3
    num_mixing: int | Mapping[int, int] = 200
    scale: str | float | Mapping[str, float] = "learned"
    whiten: bool = True
    init_scale: float | None = None
    forward_mode: bool = False

    PAPER: ClassVar[dict[str, Any]] = {
        "hidden": (40, 60, 40),
        "activation": "relu",
        "noise_dim": None,
        "num_mixing": 1000,
        "scale": 0.01,
        "whiten": False,
    }

    def __post_init__(self) -> None:
        if not isinstance(self.hidden, Sequence):
            raise ValueError(f"`hidden` must be a sequence of layer widths, not {self.hidden!r}.")
        for width in self.hidden:
            require_count("hidden", width)
        if not callable(self.activation) and self.activation not in ACTIVATIONS:
            raise ValueError(
                f"`activation` must be a function or in {list(ACTIVATIONS)}, not {self.activation!r}."
            )
        if self.noise_dim is not None:
            require_count("noise_dim", self.noise_dim)
        for step, count in self._schedule:
            require_count("num_mixing", step, least=0)
            require_count("num_mixing", count, least=0)
        counts = [count for _, count in self._schedule]
        if not counts or self._schedule[0][0] != 0 or counts != sorted(counts):
            raise ValueError(
                f"A `num_mixing` schedule must begin at step 0 and never fall: {self.num_mixing!r}."
            )
        if self.init_scale is not None:
            require_positive("init_scale", self.init_scale)
        if self.scale != "learned":
            for value in self.scale.values() if isinstance(self.scale, Mapping) else [self.scale]:
                require_positive("scale", value)

    @property
    def _schedule(self) -> list[tuple[int, int]]:
        return (
            sorted(self.num_mixing.items())
            if isinstance(self.num_mixing, Mapping)
            else [(0, self.num_mixing)]
        )

    @property
    def scheduled(self) -> bool:
        return len(self._schedule) > 1

    @property
    def most_mixing(self) -> int:
        return self._schedule[-1][1]

    def mixing_at(self, step: Any) -> Any:
        """K at each step. A negative step stands for "outside training", and gets the final K."""
        xp = array_module(step)
        firsts, counts = xp.asarray(self._schedule).T
        return counts[xp.searchsorted(firsts, step, side="right") - 1]

    @property
    def adapts(self) -> bool:
        """Whether the conditional's scales are free to follow a model's globals."""
        return self.whiten and self.scale == "learned" and not self.forward_mode

    def whitening(self, start: Start, outline: Outline) -> tuple[Whitening, Expansion | None]:
        """The coordinates in which this guide works after a `start`, and its expansion in them."""
        globals_ = coupled_globals(outline) if self.scale == "learned" else np.zeros(0, int)
        whitening, expansion = whitening_from(start, self.family(outline.layout).noise_dim, globals_)
        return with_coupling(whitening, outline, globals_), expansion

    def family(self, layout: Layout, whitening: Whitening | None = None) -> GuideFamily:
        mixed = layout.size if whitening is None else whitening.directions.shape[1]
        activation = self.activation if callable(self.activation) else ACTIVATIONS[self.activation]
        noise_dim = self.noise_dim or mixed
        shape = layout.size, mixed, noise_dim, tuple(self.hidden)
        return GuideFamily(
            *shape, activation, self.whiten, self._scales(layout), self.init_scale, self.forward_mode
        )

    def _scales(self, layout: Layout) -> tuple[float, ...] | None:
        if isinstance(self.scale, str):
            return None
        names = [name for name, _ in layout.shapes]
        by_site = self.scale if isinstance(self.scale, Mapping) else dict.fromkeys(names, self.scale)
        if sorted(by_site) != names:
            raise ValueError(f"`scale` must name exactly the latent sites {names}, not {sorted(by_site)}.")
        return tuple(float(by_site[name]) for name, shape in layout.shapes for _ in range(math.prod(shape)))


def group_size_for(
    particles: int, requested: int | None, exact: bool, whitening: Whitening | None = None
) -> int:
    """The draws per group of the bound, where `exact` says that the log-density carries no sampling noise."""
    if requested is None:
        # Slight misfits of many latents add up, and bias the globals. One large group forgives more of them.
        if exact and whitening is not None and whitening.block is not None:
            return particles
        return 4 if exact and particles % 4 == 0 else 1
    require_count("group_size", requested)
    if particles % requested:
        raise ValueError(
            f"`group_size` must divide `num_particles`, but {requested} does not divide {particles}."
        )
    return requested
