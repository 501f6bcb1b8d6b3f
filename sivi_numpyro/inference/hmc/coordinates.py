"""The coordinates in which chains move: those of the Gaussian start, and those of a non-centred hierarchy."""

from typing import Any, NamedTuple

import jax
import numpy as np

from sivi_numpyro.gaussian.factors import Gaussian
from sivi_numpyro.gaussian.probed.conditional import Conditional
from sivi_numpyro.inference.hmc.funnel import Funnel
from sivi_numpyro.inference.hmc.kernel import PullBack
from sivi_numpyro.target.compilation import compiled
from sivi_numpyro.target.density import Target
from sivi_numpyro.target.gradients import BATCH, batch_width, values_and_gradients
from sivi_numpyro.target.hierarchy import Hierarchy, find_hierarchy

# Where the logarithm of a scale has a smaller sd than this, its variance is over five sds from zero.
_FIRMLY_POSITIVE = 0.1
# The share of the posterior that may turn out to lie beyond the reach of some draws.
_BEYOND = 0.002


class Whitened:
    """The start's own coordinates, in which the posterior is nearly standard normal.

    On CPUs NumPy applies the start's factor, so nothing is compiled. On other devices JAX does.
    """

    def __init__(self, gaussian: Gaussian | Conditional):
        self._gaussian, self._factor = (
            gaussian,
            gaussian.factor if isinstance(gaussian, Conditional) else gaussian.scale,
        )
        if _is_accelerated():
            self._factor = _OnDevice(jax.device_put(self._factor))

    def linearised(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, PullBack]:
        gaussian, factor = self._gaussian, self._factor
        if isinstance(gaussian, Gaussian):
            return gaussian.loc + factor.stretch(v), np.zeros(len(v)), factor.pull_back
        t, z = np.hsplit(v, [len(gaussian.loc)])
        thetas, growth, by_t_and_offsets = gaussian.linearised(t, factor.stretch(z))

        def pull_back(gradient: np.ndarray) -> np.ndarray:
            by_t, by_offsets = by_t_and_offsets(gradient)
            return np.hstack([by_t, factor.pull_back(by_offsets)])

        return thetas, growth, pull_back

    def whiten(self, thetas: np.ndarray) -> np.ndarray:
        gaussian = self._gaussian
        return (
            gaussian.scale.whiten(thetas - gaussian.loc)
            if isinstance(gaussian, Gaussian)
            else gaussian.whiten(thetas)
        )


def _is_accelerated() -> bool:
    return jax.device_put(0.0).device.platform != "cpu"


class _OnDevice(NamedTuple):
    factor: Any

    def stretch(self, z: np.ndarray) -> np.ndarray:
        return np.asarray(_apply("stretch", self.factor, z))

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        return np.asarray(_apply("pull_back", self.factor, gradient))


_apply = compiled(lambda method, factor, x: getattr(factor, method)(x), static_argnums=0)


class NonCentred(NamedTuple):
    """Each centred latent is measured from its prior's location, in units of its prior's spread.

    A funnel's neck is wide in these coordinates. To move in them and in centred ones by turns is the
    interweaving of Yu and Meng (2011). Calls take `width` points at a time, so that one shape is compiled.
    """

    hierarchy: Hierarchy
    width: int

    @classmethod
    def of(cls, target: Target, thetas: np.ndarray) -> "NonCentred | None":
        """The coordinates, if the model has a centred hierarchy whose scale is uncertain in draws (S, D)."""
        hierarchy = find_hierarchy(target)
        if hierarchy is None or thetas[:, hierarchy.sets_spread].std(0).max() < _FIRMLY_POSITIVE:
            return None
        return cls(hierarchy, max(BATCH, batch_width(target.density)))

    @property
    def scales(self) -> np.ndarray:
        """The positions of the latents that set the spreads."""
        return np.flatnonzero(self.hierarchy.sets_spread)

    def linearised(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, PullBack]:
        thetas, log_det, _ = self._in_batches(_centred, v, v)
        return thetas, log_det, lambda gradient: self._in_batches(_centred, v, gradient)[2]

    def whiten(self, thetas: np.ndarray) -> np.ndarray:
        return self._in_batches(_non_centred, thetas)[0]

    def _in_batches(self, program: Any, *arrays: np.ndarray) -> list[np.ndarray]:
        count, size = arrays[0].shape
        batches = zip(
            *(np.resize(x, (-(-count // self.width), self.width, size)) for x in arrays), strict=True
        )
        results = [program(self.hierarchy, *batch) for batch in batches]
        return [np.concatenate(parts)[:count] for parts in zip(*results, strict=True)]


@compiled
def _centred(hierarchy: Hierarchy, v: jax.Array, gradients: jax.Array) -> tuple[jax.Array, ...]:
    (thetas, log_det), pull_back = jax.vjp(jax.vmap(hierarchy.centred), v)
    return thetas, log_det, *pull_back((gradients, 1 + 0 * log_det))


@compiled
def _non_centred(hierarchy: Hierarchy, thetas: jax.Array) -> tuple[jax.Array]:
    return (jax.vmap(hierarchy.non_centred)(thetas),)


def misses_a_neck(
    target: Target, coordinates: NonCentred | Funnel, thetas: np.ndarray, rng: np.random.Generator
) -> bool:
    """Whether Metropolis moves of a hierarchy's scales take draws `thetas` (S, D) beyond their own range."""
    scales = coordinates.scales
    everywhere = coordinates.whiten(thetas)[:, scales]
    v = coordinates.whiten(thetas[rng.choice(len(thetas), 256)])

    def log_density(v: np.ndarray) -> np.ndarray:
        latents, log_det, _ = coordinates.linearised(v)
        return values_and_gradients(target.density, target.params, latents)[0] + log_det

    rows, log_p = np.arange(len(v)), log_density(v)
    for _ in range(8):
        chosen, proposal = rng.integers(len(scales), size=len(v)), v.copy()
        proposal[rows, scales[chosen]] += 3 * everywhere.std(0)[chosen] * rng.standard_normal(len(v))
        change = log_density(proposal) - log_p
        accepted = (change > -rng.standard_exponential(len(v))) & (change < 10)
        v[accepted], log_p[accepted] = proposal[accepted], (log_p + change)[accepted]
    # Of further draws like `thetas`, a share of 4 in their number would lie outside these.
    low, high = np.sort(everywhere, axis=0)[[1, -2]]
    beyond, expected = (
        np.mean((v[:, scales] < low) | (v[:, scales] > high), axis=0),
        _BEYOND + 4 / len(thetas),
    )
    return bool(beyond.max() > expected + 2 * np.sqrt(expected / len(v)))
