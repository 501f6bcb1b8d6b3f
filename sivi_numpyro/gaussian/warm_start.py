"""The Gaussian that whitens the posterior before the network is trained."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import init_to_median

from sivi_numpyro.gaussian import faults
from sivi_numpyro.gaussian.expectations import (
    Expansion,
    Residuals,
    can_expand,
    expect_by_draws,
    expect_by_expansion,
    to_working_precision,
)
from sivi_numpyro.gaussian.factors import Dense, Diagonal, Gaussian
from sivi_numpyro.gaussian.natural_gradient import Ascent, Measure, ascend
from sivi_numpyro.machine import light_blas
from sivi_numpyro.target.compilation import compiled_call
from sivi_numpyro.target.density import Target
from sivi_numpyro.target.tracing import array_module, is_traced, stage, under_trace

# Up to this many latents the start has a full covariance; beyond, a diagonal one.
MAX_DENSE = 3000
# Up to this many, dense steps are cheap enough to take from the first.
_MAX_DIRECT = 500
# Narrow enough for the first steps to be Newton's, and wide enough for float32 to see curvature.
_FIRST_SCALE = 1e-3
# A rival start must gain this many nats. The first tends to straddle close modes, which trains better.
_MARGIN = 1.0
# Latents times the cost of a density, below which a start takes well under a second.
_SMALL_WORK = 1e7


class Start(NamedTuple):
    """A fitted `Gaussian` with what was learnt on the way, or a `Conditional` alone.

    `expansion` is the likelihood's about `loc`, in this Gaussian's whitened coordinates, where the rows are
    many. `problems` are reasons to doubt any fit that sets out from here. `elbos` are those of the
    last climb's steps. A declared model's `tables` can refine its map.
    """

    gaussian: Any
    residuals: Residuals | None = None
    expansion: Expansion | None = None
    problems: tuple[str, ...] = ()
    elbos: tuple[float, ...] = ()
    tables: Any = None


def warm_start(target: Target, init_loc_fn: Callable[..., Any] | None = None) -> Start:
    """Fit a Gaussian to `target` from several initial points, and keep the one with the best ELBO."""
    if under_trace(target):
        loc = np.zeros(target.size) if init_loc_fn is None else initial_point(target, init_loc_fn)
        ascent = _climb_by_draws(target, loc)
        return Start(ascent.gaussian, ascent.extra)
    with light_blas(target.size):
        return _best_of_several(target.on_device(), init_loc_fn)


def _best_of_several(target: Target, init_loc_fn: Callable[..., Any] | None) -> Start:
    ascents, measures = list[Ascent](), _expansions(target)
    for loc in _initial_points(target, init_loc_fn):
        ascent = _climb_by_expansion(target, measures, loc) if measures else _climb_by_draws(target, loc)
        if np.isfinite(ascent.elbo):
            ascents.append(ascent)
            if _enough(target, ascents, chosen_by_user=init_loc_fn is not None):
                break
    if not ascents:
        raise ValueError(faults.nowhere_finite(target))
    best = ascents[0]
    for rival in ascents[1:]:
        best = rival if rival.elbo > best.elbo + _MARGIN else best
    residuals, expansion = (best.extra, None) if isinstance(best.extra, Residuals) else best.extra
    measure = measures[-1] if measures else partial(expect_by_draws, target.density, target.params)
    # Many rows make rays costly, and a start that has settled among them has not been creeping.
    probe = not measures or best.remaining > _tolerance(target)
    problems = (
        *faults.flat_directions(target, best, probe),
        *faults.other_modes(target, measure, best, ascents),
    )
    elbos = tuple(elbo + target.size * np.log(2 * np.pi * np.e) / 2 for elbo in best.history)
    return Start(to_working_precision(best.gaussian), residuals, expansion, problems, elbos)


def initial_point(target: Target, init_loc_fn: Callable[..., Any]) -> Any:
    """The unconstrained point (D,) that one of NumPyro's initialisation strategies picks."""
    strategy = init_loc_fn if isinstance(init_loc_fn, partial) else init_loc_fn()

    def pick() -> jax.Array:
        model = handlers.substitute(handlers.seed(target.source.bound, 0), target.params)
        with handlers.block():
            trace = handlers.trace(handlers.substitute(model, substitute_fn=strategy)).get_trace()
        latents = {name: trace[name] for name, _ in target.layout.shapes}
        return target.layout.join({n: biject_to(s["fn"].support).inv(s["value"]) for n, s in latents.items()})

    point = compiled_call(stage(pick))
    return point if is_traced(point) else np.asarray(point, np.float64)


def _initial_points(target: Target, init_loc_fn: Callable[..., Any] | None) -> Iterator[np.ndarray]:
    if init_loc_fn is not None:
        yield initial_point(target, init_loc_fn)
    yield np.zeros(target.size)
    rng = np.random.default_rng(0)
    # Opposite points find both modes of a posterior that is symmetric in sign.
    yield (point := rng.uniform(-2, 2, target.size))
    yield -point
    yield initial_point(target, init_to_median)
    for _ in range(20):
        yield rng.uniform(-2, 2, target.size) * rng.choice([0.1, 1, 10])


def _enough(target: Target, ascents: list[Ascent], chosen_by_user: bool) -> bool:
    """Rivals cost little on a small problem. A large one gets them only after a poor finish."""
    best = max(ascents, key=lambda ascent: ascent.elbo)
    settled = best.remaining < max(1, target.size / 20)
    large = target.rows is not None or target.size * target.work() > _SMALL_WORK
    return len(ascents) >= (1 if large or chosen_by_user else 3) + (not settled)


def _from_narrow(measure: Measure, loc: Any, dense: bool, tolerance: float, iterations: int) -> Ascent:
    """Climb from a narrow Gaussian, whose first steps are those of Newton's method."""
    widths = _FIRST_SCALE * array_module(loc).maximum(1, abs(loc))
    for _ in range(4):
        scale = _densified(Diagonal(widths)) if dense else Diagonal(widths)
        ascent = ascend(measure, Gaussian(loc, scale), tolerance, iterations)
        if is_traced(ascent) or np.isfinite(ascent.elbo):
            break
        # Covariates in raw units can overflow even this close to the initial point.
        widths = widths / 1e3
    return ascent


def _densified(scale: Diagonal) -> Dense:
    return Dense(array_module(scale).diag(scale.array), scale.log_det)


def _tolerance(target: Target) -> float:
    return 1e-3 * max(1, target.size / 20) ** 1.5


def _climb_by_draws(target: Target, loc: Any) -> Ascent:
    measure = partial(expect_by_draws, target.density, target.params)
    if target.size <= _MAX_DIRECT:
        return _from_narrow(measure, loc, True, _tolerance(target), 300)
    # Dense steps cost D^3, so diagonal ones cover most of the way.
    ascent = _from_narrow(measure, loc, False, 1.0, 500)
    if target.size > MAX_DENSE:
        return ascent
    dense = Gaussian(ascent.gaussian.loc, _densified(ascent.gaussian.scale))
    return ascend(measure, dense, _tolerance(target), int(np.clip(5e10 / target.size**3, 6, 100)))


def _expansions(target: Target) -> list[Measure]:
    """Expansions of more and more of the rows, or none where the target has to be measured by draws."""
    if target.rows is None or target.size > MAX_DENSE or not can_expand(target):
        return []
    # Most iterations are spent far from the optimum, where a sample of the rows points the way as well.
    plan = [target.rows.num_chunks]
    while plan[0] >= 8 * max(3, target.size // 200):
        plan.insert(0, plan[0] // 8)
    return [partial(expect_by_expansion, target, chunks) for chunks in plan]


def _climb_by_expansion(target: Target, measures: list[Measure], loc: np.ndarray) -> Ascent:
    tolerances = [float(target.size)] * (len(measures) - 1) + [_tolerance(target)]
    ascent = _from_narrow(measures[0], loc, True, min(1.0, tolerances[0]), 200)
    for measure, tolerance in zip(measures[1:], tolerances[1:], strict=True):
        ascent = ascend(measure, ascent.gaussian, tolerance, 30)
        if not np.isfinite(ascent.elbo):
            ascent = _from_narrow(measure, loc, True, tolerance, 100)
    return ascent
