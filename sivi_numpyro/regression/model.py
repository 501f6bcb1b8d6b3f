"""The NumPyro model under `SpatialGLMM`, on data in standard units."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from sivi_numpyro.families.link_noise import NoisyResponse
from sivi_numpyro.families.table import get_family
from sivi_numpyro.regression.field import LOG_RANGE_BOUNDS

BETA_SD = 2.5
LOG_SD_PRIOR = (float(np.log(0.5)), 1.0)
LOG_RANGE_PRIOR = (float(np.log(0.2)), 1.2)


class Sketch(NamedTuple):
    """A least-squares picture of the data. It picks the latents' coordinates and changes no posterior.

    Attributes:
        mean, trials: Of a typical row.
        beta (p,), delta (rank,): The rough fit of the response on X alone, and on the basis alone.
        overlap: Shape (rank, p), the fit of X on the basis.
        beta_rows (p,), delta_rows (rank,): How many rows' worth of information each coefficient has;
            for beta, from the part of X that the basis cannot mimic.
        group_rows: For each grouping, the same for its levels, shape (levels,).
        group_overlaps: For each grouping, the fit of its indicators on X, shape (p, levels).
    """

    mean: Any
    trials: Any
    beta: Any
    delta: Any
    overlap: Any
    beta_rows: Any
    delta_rows: Any
    group_rows: tuple[Any, ...]
    group_overlaps: tuple[Any, ...]


@dataclass(frozen=True)
class RegressionModel:
    """eta = offset + X beta + basis delta + group effects, with delta_j ~ N(0, field_sd^2 v_j(range)).

    `beta`, `delta` and `effect_k` are deterministic sites. Their latents are shifted and scaled by a
    rough conditional posterior, which is non-centred where the prior rules and centred where the data
    do, so that neither makes a funnel.

    Attributes:
        family: The name of the response family.
        row_nugget: Whether each row has noise of its own on the link scale, integrated out.
    """

    family: str
    row_nugget: bool = False

    def __call__(
        self,
        X: Any,
        basis: Any,
        *,
        spectrum: Any,
        sketch: Sketch,
        offset: Any,
        trials: Any,
        weights: Any,
        groups: tuple[Any, ...] = (),
        y: Any = None,
    ) -> None:
        """Run the model.

        Args:
            X: Shape (n, p).
            basis: Shape (n, rank).
            spectrum: `Eigenbasis.spectrum()`, or one row of log sds if the range is fixed.
            sketch: Of the training data, also when the other arguments are new rows.
            offset, trials, weights, y: Shape (n,).
            groups: For each grouping, the level of each row, shape (n,).
        """
        family = get_family(self.family)
        sites = {site: numpyro.sample(site, prior) for site, prior in family.formula_priors.items()}
        nugget_sd = _sd("log_nugget_sd") if self.row_nugget else 0.0
        noise = family.link_noise(sketch.mean, sites, sketch.trials) + nugget_sd**2

        effects = [_effects(k, noise / rows) for k, rows in enumerate(sketch.group_rows)]
        in_effects = sum(map(_dot, sketch.group_overlaps, effects), start=jnp.zeros(X.shape[1]))
        beta, delta = _coefficients(_field_sds(spectrum) ** 2, noise, in_effects, sketch)

        with numpyro.plate("rows", X.shape[0]):
            X, basis = (numpyro.subsample(matrix, event_dim=1) for matrix in (X, basis))
            offset, trials, weights = (numpyro.subsample(v, event_dim=0) for v in (offset, trials, weights))
            eta = offset + _dot(X, beta) + _dot(basis, delta)
            for effect, level in zip(effects, groups, strict=True):
                eta += effect[numpyro.subsample(level, event_dim=0)]
            response = (
                NoisyResponse(family, eta, nugget_sd, sites, trials, weights)
                if self.row_nugget
                else family.distribution(eta, sites, trials, weights)
            )
            numpyro.sample("y", response, obs=None if y is None else numpyro.subsample(y, event_dim=0))


def _dot(matrix: Any, vector: Any) -> Array:
    # Accelerators multiply in reduced precision unless told otherwise.
    return jnp.dot(matrix, vector, precision="highest")


def _sd(site: str) -> Array:
    return jnp.exp(numpyro.sample(site, dist.Normal(*LOG_SD_PRIOR)))


def _normal(site: str, prior_sd: Any, centre: Any, width: Array) -> Array:
    """Draw from N(0, prior_sd^2) through a latent that is measured from `centre` in units of `width`."""
    latent = numpyro.sample(f"{site}_latent", dist.Normal(-centre / width, prior_sd / width).to_event(1))
    return numpyro.deterministic(site, centre + width * latent)


def _field_sds(spectrum: Any) -> Array:
    """The prior sd of each basis coefficient, shape (rank,)."""
    polynomials: list[Any] = [1.0]
    if len(spectrum) > 1:
        low, high = LOG_RANGE_BOUNDS
        log_range = numpyro.sample("log_range", dist.Normal(*LOG_RANGE_PRIOR))
        x = jnp.clip((2 * log_range - low - high) / (high - low), -1, 1)
        polynomials.append(x)
        while len(polynomials) < len(spectrum):
            polynomials.append(2 * x * polynomials[-1] - polynomials[-2])
    return _sd("log_field_sd") * jnp.exp(_dot(jnp.array(polynomials), spectrum))


def _effects(k: int, noise: Array) -> Array:
    sd = _sd(f"log_group_sd_{k}")
    return _normal(f"effect_{k}", sd, 0.0, (sd**-2 + 1 / noise) ** -0.5)


def _coefficients(variances: Array, noise: Array, in_effects: Array, sketch: Sketch) -> tuple[Array, Array]:
    """Draw beta, then delta. `in_effects`, shape (p,), is what the group effects already add along X."""
    delta_noise = noise / sketch.delta_rows
    through_field = _dot(1 / (variances + delta_noise), sketch.overlap**2)
    width = (BETA_SD**-2 + sketch.beta_rows / noise + through_field) ** -0.5
    beta = _normal("beta", BETA_SD, sketch.beta - in_effects, width)

    shrinkage = variances / (variances + delta_noise)
    centre = shrinkage * (sketch.delta - _dot(sketch.overlap, beta + in_effects))
    return beta, _normal("delta", jnp.sqrt(variances), centre, jnp.sqrt(shrinkage * delta_noise))
