"""What a warm start shows to be wrong with a posterior: no density, a flat direction, several modes."""

import jax
import numpy as np
from numpyro.distributions import constraints

from sivi_numpyro.gaussian.expectations import to_working_precision
from sivi_numpyro.gaussian.factors import Gaussian, factor_of
from sivi_numpyro.gaussian.natural_gradient import RUNAWAY, Ascent, Measure
from sivi_numpyro.target import sites
from sivi_numpyro.target.compilation import compiled_call
from sivi_numpyro.target.density import Target, over_draws
from sivi_numpyro.target.gradients import values_and_gradients
from sivi_numpyro.target.supports import elementwise
from sivi_numpyro.target.tracing import stage
from sivi_numpyro.validation import float_dtype

# Nats by which the Gaussian halfway between two modes must fall short of both.
_VALLEY = 2.0
# A latent is not resolved if its sd, given the others, spans fewer floating-point numbers than this.
_FEWEST_VALUES = 4
SEVERAL_MODES = (
    "The posterior has more than one mode, and the draws may cover only one. Remove the symmetry "
    "(for instance by ordering components), or use `NUTS(precondition=False)` with many chains."
)


def flat_directions(target: Target, ascent: Ascent, probe: bool) -> list[str]:
    """Raise where the posterior runs off to infinity, and complain where rounding was all that stopped it.

    `probe` also looks along rays, for a start may creep outwards too slowly to get far.
    """
    (loc, scale), limits = ascent.gaussian, np.finfo(float_dtype())
    marginal, conditional = scale.sds()
    reach = abs(loc) + 3 * marginal
    # A positive latent is the exponential of its coordinate, which overflows long before that does.
    overflows = (loc + 3 * marginal > 0.8 * np.log(limits.max)) & (loc < np.log(limits.max))
    runaway = (marginal > RUNAWAY / 10) | _with_no_value(target, overflows, reach)
    if probe and not runaway.any():
        runaway = _never_falling(target, ascent.gaussian, marginal) & ~_unwrapped(target)
    if runaway.any():
        raise ValueError(
            f"The posterior is flat along {_names(target, runaway)}: neither prior nor data keep it finite, "
            "so there is nothing to draw from. Give it a proper prior, or take it out of the model."
        )
    if not (unresolved := conditional < _FEWEST_VALUES * limits.eps * reach).any():
        return []
    return [
        f"The posterior is flat along a combination of {_names(target, unresolved)}, or too narrow there for "
        f"{limits.dtype} to resolve. Drop redundant terms or give them tighter priors, centre the data, or "
        "switch on float64."
    ]


def _never_falling(target: Target, gaussian: Gaussian, sds: np.ndarray) -> np.ndarray:
    """The latents (D,) of any ray on which the density is no lower far away than at the start's centre.

    The rays follow each of the widest latents, and the way that all wide ones have come together.
    """
    loc, rays = gaussian.loc, np.zeros_like(gaussian.scale.fixed_draws())
    widest = np.argsort(-sds)[: len(rays) // 2 - 1]
    rays[2 : 2 + 2 * len(widest)][np.arange(2 * len(widest)), np.repeat(widest, 2)] = np.outer(
        (abs(loc) + sds)[widest], [1, -1]
    ).ravel()
    rays[1] = np.where(sds > np.maximum(10, abs(loc) / 20), loc, 0)
    flat, lengths = np.ones(len(rays), bool), np.maximum(abs(rays).max(1, keepdims=True), 1e-300)
    for distance in (30 * lengths, np.maximum(RUNAWAY / 10, 100 * lengths)):
        values = values_and_gradients(target.density, target.params, loc + rays / lengths * distance)[0]
        flat &= np.isfinite(values) & (values > values[0] - _VALLEY)
    return rays[flat].any(0)


def _with_no_value(target: Target, suspects: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Those of the `suspects` (D,) whose site takes astronomical values at the edge of the start."""
    if not suspects.any():
        return suspects
    values = target.constrain_draws(np.where(suspects, reach, 0)[None])
    huge = {name: not np.all(abs(values[name]) < RUNAWAY) for name, _ in target.layout.shapes}
    return suspects & target.layout.join({n: np.full(shape, huge[n]) for n, shape in target.layout.shapes})


def _names(target: Target, chosen: np.ndarray) -> str:
    indices = np.flatnonzero(chosen)
    listed = ", ".join(f"'{target.layout.name(index)}'" for index in indices[:6])
    return listed + (f" and {len(indices) - 6} more" if len(indices) > 6 else "")


def other_modes(target: Target, measure: Measure, best: Ascent, rivals: list[Ascent]) -> list[str]:
    """Complain of a rival start that is about as probable, far away, and on the other side of a valley.

    Distance alone would not do: starts stop at different places along one gently sloping ridge.
    """
    for rival in rivals:
        if rival is best or rival.remaining > 1 or rival.elbo < best.elbo - 3:
            continue
        a, b = best.gaussian, rival.gaussian
        b = b._replace(loc=b.loc - _unwrapped(target) * 2 * np.pi * np.round((b.loc - a.loc) / (2 * np.pi)))
        if min(np.linalg.norm(end.scale.whiten(b.loc - a.loc)) for end in (a, b)) < 5:
            continue
        halfway = Gaussian((a.loc + b.loc) / 2, factor_of((a.scale.array + b.scale.array) / 2))
        with np.errstate(all="ignore"):
            elbo = measure(halfway).value + halfway.scale.log_det
        if not elbo > min(best.elbo, rival.elbo) - _VALLEY:
            return [SEVERAL_MODES]
    return []


def _unwrapped(target: Target) -> np.ndarray:
    """The angles (D,) that `CircularReparam` has laid along a line, on which their density repeats."""
    shapes = target.layout.shapes
    return target.layout.join({name: np.full(shape, name.endswith("_unwrapped")) for name, shape in shapes})


def require_uncut_angles(target: Target, centre: np.ndarray) -> None:
    """Refuse an angle whose posterior lies across ±π. NumPyro cuts the circle there, into two far halves.

    The angle is π tanh(u / 2). Each is moved in turn from the start's `centre` (D,) to the cut and to zero.
    """
    positions = target.layout.split(np.arange(target.size))
    for name, site in target.source.outline.sites.items():
        if not isinstance(elementwise(site.support), type(constraints.circular)):
            continue
        for index in positions[name].ravel():
            points = np.tile(centre, (3, 1))
            points[1:, index] = 10, 0
            values = values_and_gradients(target.density, target.params, points)[0]
            top, cut, opposite = values + 2 * np.log(np.cosh(points[:, index] / 2))
            # Over 2% of it then lies beyond the cut, and the way round is too steep for chains.
            if cut > top - _VALLEY and opposite < cut - 3 * _VALLEY:
                raise ValueError(
                    f"The angle '{target.layout.name(index)}' is likely to lie on either side of ±π, where "
                    "its support ends. Wrap the model in "
                    f"`numpyro.handlers.reparam(model, {{'{name}': CircularReparam()}})`."
                )


def nowhere_finite(target: Target) -> str:
    """Why no start has a finite density: the sites to blame."""

    def terms(theta: jax.Array) -> dict[str, jax.Array]:
        return sites.log_terms(target.trace(theta), target.layout.split(theta))

    points = np.random.default_rng(0).uniform(-2, 2, (16, target.size)) * np.geomspace(1e-6, 1, 16)[:, None]
    points = to_working_precision(points)
    staged = stage(terms, points[0])
    failures = {name: np.sum(~np.isfinite(values)) for name, values in over_draws(staged, points).items()}
    worst = ", ".join(f"'{name}'" for name, count in failures.items() if count == max(failures.values()))
    if not any(failures.values()):
        gradients = compiled_call(stage(jax.jacrev(staged), points[-1]), points[-1])
        worst = ", ".join(f"'{name}'" for name, slope in gradients.items() if not np.isfinite(slope).all())
        return f"The gradient of the log-density is not finite at any initial point, at site {worst}."
    return (
        f"The log-density is not finite at any initial point, at site {worst}. Check its data for NaN and "
        "for values outside its support, and its parameters for invalid values, or pass an `init_loc_fn`."
    )
