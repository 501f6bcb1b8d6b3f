"""`field(anisotropic=True)`: a range that depends on the direction.

The anisotropy is a vector, log(ratio) (cos 2 angle, sin 2 angle), which is zero for none. A quick Gaussian
fit gives a first one, and the basis is built in the space that it stretches. The coefficients' covariance
follows any other to first order, in a form that stays positive definite and costs four matrix products.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from scipy import linalg, optimize

from sivi_numpyro.spatial.bases.eigenbasis import Eigenbasis
from sivi_numpyro.spatial.bases.matern import correlations
from sivi_numpyro.terms.base import Training
from sivi_numpyro.terms.effect import Draws
from sivi_numpyro.terms.matrices import dot
from sivi_numpyro.terms.priors import require_within

# Of each element of that vector. The ratio then has a median of 2.4, and is under 6.3 with probability 0.95.
PRIOR_SD = 0.75
# The pilot fit factorises a dense matrix of this size at every step.
_PILOT_SITES = 500


class Anisotropy:
    """The ratio of the longest range to the shortest, and the angle of the longest, anticlockwise from x.

    Args:
        suffix, tag: End its names in the summary and in ArviZ.
        multiplier, batch: For each row, what multiplies the surface and which copy of it is seen.
    """

    def __init__(
        self,
        training: Training,
        smoothness: float,
        suffix: str,
        tag: str,
        multiplier: np.ndarray,
        batch: np.ndarray,
    ) -> None:
        assert training.coordinates is not None
        self.sites, self.tag = training.field_sites[0], tag
        self.compass = training.coordinates.compass(self.sites.centre)
        if self.sites.coast:
            # The first two unfolded coordinates are as near to the map's as the land lets them be.
            self.compass = np.eye(self.sites.points.shape[1], 2)
        self.names = [f"anisotropy_{what}{suffix}" for what in ("ratio", "angle")]
        self.given = [training.claim(name) for name in self.names]
        for name, prior, bounds in zip(self.names, self.given, [(1, np.inf), (-180, 180)], strict=True):
            if prior is not None:
                require_within(name, prior, *bounds)
        self.first, self.first_range = self._pilot(training, smoothness, multiplier, batch)
        self.first_stretch = self.stretch(self.first)

    def stretch(self, vector: np.ndarray) -> np.ndarray:
        """The (d, d) map to a space in which the field is isotropic. It keeps areas."""
        return linalg.expm(self.compass @ np.array([vector, [vector[1], -vector[0]]]) @ self.compass.T / -2)

    def linearise(self, basis: Eigenbasis, fixed_range: float | None) -> None:
        """Find how the covariance of the whitened coefficients moves with each element of the vector."""
        range_ = max(fixed_range or self.first_range, basis.shortest_range)
        root, self.slopes = linalg.cholesky(basis.prior(range_), lower=True), []
        for step in 0.01 * np.eye(2):
            above, below = (self._moved(basis, self.first + way * step).covariance(range_) for way in (1, -1))
            half = linalg.solve_triangular(root, (above - below) / 0.02, lower=True)
            values, vectors = linalg.eigh(linalg.solve_triangular(root, half.T, lower=True))
            # A Matérn spectrum's slopes stay within smoothness + 1. Those net of noise soon flatten.
            most = 2 * (basis.smoothness + 1)
            self.slopes.append((values.clip(-most, most), vectors))

    def sample(self) -> Callable[[Array], tuple[Array, Array]]:
        """Sample the vector, and return the last step of whitening coefficients (..., rank)."""
        if any(prior is not None for prior in self.given):
            ratio, angle = self.given
            size = numpyro.sample(
                f"ratio{self.tag}", dist.Weibull(PRIOR_SD * 2**0.5, 2) if ratio is None else ratio
            )
            size = size if ratio is None else jnp.log(size)
            degrees = numpyro.sample(f"angle{self.tag}", dist.Uniform(-90, 90) if angle is None else angle)
            doubled = jnp.pi / 90 * degrees
            vector: Any = size * jnp.stack([jnp.cos(doubled), jnp.sin(doubled)])
            numpyro.deterministic(f"anisotropy{self.tag}", vector)
        else:
            vector = numpyro.sample(f"anisotropy{self.tag}", dist.Normal(0, PRIOR_SD).expand([2]).to_event(1))
        moves = vector - self.first

        def whiten(x: Array) -> tuple[Array, Array]:
            logs = [-moves[k] * values / 2 for k, (values, _) in enumerate(self.slopes)]
            for log, (_, vectors) in zip(logs, self.slopes, strict=True):
                x = dot(dot(x, vectors) * jnp.exp(log), vectors.T)
            return x, x.size // x.shape[-1] * jnp.sum(logs[0] + logs[1])

        return whiten

    def fitted(
        self, basis: Eigenbasis, draws: Mapping[str, np.ndarray]
    ) -> tuple[Eigenbasis, np.ndarray, list[Draws]]:
        """The basis and the stretch at the median anisotropy, and draws of the ratio and the angle."""
        vectors = draws[f"anisotropy{self.tag}"]
        median, numbers = np.median(vectors, axis=0), vectors @ [1, 1j]
        # Angles are kept within a quarter turn of their centre, so that their interval does not wrap.
        centre = np.angle(median @ [1, 1j])
        angles = np.degrees(centre + np.angle(numbers * np.exp(-1j * centre))) / 2
        shape = [
            Draws(f"anisotropy_ratio{self.tag}", np.exp(np.abs(numbers)), rows=self.names[:1]),
            Draws(f"anisotropy_angle{self.tag}", angles, rows=self.names[1:]),
        ]
        return self._moved(basis, median), self.stretch(median), shape

    def _moved(self, basis: Eigenbasis, vector: np.ndarray) -> Eigenbasis:
        return replace(basis, landmarks=basis.landmarks @ self.stretch(-self.first) @ self.stretch(vector))

    def _pilot(
        self, training: Training, smoothness: float, multiplier: np.ndarray, batch: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The most probable vector and range, for a Gaussian process through a sample of the residuals."""
        rows = pd.DataFrame({"site": self.sites.of_row, "batch": batch, "weight": training.weights})
        rows["product"] = training.weights * multiplier * training.unexplained(training.working_response)
        rows["weight"] *= multiplier**2
        sums = rows[rows["weight"] > 0].groupby(["batch", "site"]).sum().reset_index()
        # Whole batches say more about neighbours than a thin sample of all.
        sums = sums.sample(frac=1, random_state=0).sort_values("batch", kind="stable").iloc[:_PILOT_SITES]
        points, values = self.sites.points[sums["site"]], (sums["product"] / sums["weight"]).to_numpy()
        noise = np.diag(sums["weight"].median() / sums["weight"])
        together = np.equal.outer(*[sums["batch"].to_numpy()] * 2)

        def misfit(guess: np.ndarray) -> float:
            vector, log_range, log_noise = guess[:2], guess[2], guess[3]
            moved = points @ self.stretch(vector)
            matrix = together * correlations(moved, moved, np.exp(log_range) / 2, smoothness)
            root = linalg.cholesky(matrix + np.exp(log_noise) * noise, lower=True, check_finite=False)
            square = np.sum(linalg.solve_triangular(root, values, lower=True, check_finite=False) ** 2)
            prior = vector @ vector / PRIOR_SD**2 + ((log_range + 1.6) / 1.2) ** 2 + (log_noise / 3) ** 2
            return (len(values) * np.log(square + 1e-30) + prior) / 2 + np.log(np.diag(root)).sum()

        bounds = [(-2.5, 2.5), (-2.5, 2.5), (-5, 2), (-7, 5)]
        options = {"ftol": 1e-5, "eps": 1e-4, "maxiter": 25}
        best = optimize.minimize(misfit, np.array([0, 0, -1.6, -1]), bounds=bounds, options=options).x
        return best[:2], float(np.exp(best[2]))
