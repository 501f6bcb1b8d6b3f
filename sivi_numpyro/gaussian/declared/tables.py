"""From refits along the hyperparameters' axes to a `Tabulated` Gaussian."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from scipy.interpolate import CubicSpline

from sivi_numpyro.gaussian.declared.ascent import Top
from sivi_numpyro.gaussian.declared.normal_equations import Root
from sivi_numpyro.gaussian.declared.tabulated import GRID, MovingStack, Tabulated
from sivi_numpyro.gaussian.declared.variational import Fit, Variational
from sivi_numpyro.gaussian.sparse import Stack
from sivi_numpyro.machine import side_by_side
from sivi_numpyro.validation import float_dtype

# Knots go on until the ELBO has fallen by this many nats, as a normal's does at 2.8 sds.
_FALL = 4.0
# Entries of the factor that may be held for all knots together, before the knots are kept far apart.
_MOST_ENTRIES = 2e8
# The costs of a gradient, in entries of the factor: of an element of the density, a latent, and a call.
_DENSITY_COST, _LATENT_COST, _CALL_COST = 2.5, 100, 3e5
# A moving part must take this much sharpness away, if it doubles the cost of a gradient.
_PRICE = 5.0


class _Knot(NamedTuple):
    axis: int
    at: float
    fall: float
    mean: np.ndarray
    root: Root


def tabulate(variational: Variational, top: Top) -> Tabulated:
    middle, count = top.centre.fit, len(top.axes)
    sides = [(axis, side) for axis in range(count) for side in (1, -1)]
    knots = [knot for some in side_by_side(partial(_along, variational, top), sides) for knot in some]
    log_scale = middle.root.log_diagonal()
    log_scales = np.array([knot.root.log_diagonal() for knot in knots]) - log_scale
    axis, at = np.array([knot.axis for knot in knots]), np.array([knot.at for knot in knots])

    # A knot counts by the slope of its error, and by the root of the density: chains stick in tails.
    shares = np.exp(-np.maximum([knot.fall for knot in knots], 0) / 4)
    shares = np.sqrt(shares / np.bincount(axis, shares)[axis]) / abs(at)
    budget = variational.equations.elimination.entries + _DENSITY_COST * variational.target.density.work()
    budget += _LATENT_COST * len(log_scale) + _CALL_COST
    probes = np.vstack([middle.offsets, variational.normals * np.exp(log_scale)]).astype(float_dtype())
    roots = [knot.root for knot in knots]
    moving = partial(_moving, middle.root, roots, shares, np.pad(probes, ((0, 0), (0, 1))).T, budget)
    stacks = side_by_side(moving, range(len(middle.root.stacks)))

    root = top.axes.T @ top.root
    tabulated = Tabulated(
        variational.declared.position,
        middle.hyperparameters + top.mean @ top.axes,
        root,
        top.mean[axis],
        top.root[axis].T,
        np.concatenate([_cardinal_splines(at[axis == one]) for one in range(count)], axis=1),
        middle.mean,
        log_scale,
        np.array([knot.mean for knot in knots]) - middle.mean,
        log_scales,
        tuple(stacks),
        np.asarray(log_scale.sum() + np.linalg.slogdet(root)[1]),
    )
    return jax.tree.map(
        lambda x: x.astype(float_dtype() if x.dtype.kind == "f" else np.int32, copy=False), tabulated
    )


def _along(variational: Variational, top: Top, way: tuple[int, int]) -> list[_Knot]:
    """The knots on one side of one axis. They lie closer where the factor's diagonal bends more."""
    (axis, side), middle = way, top.centre.fit
    ends = top.above[axis], top.below[axis]
    bend = np.linalg.norm(sum(fit.root.log_diagonal() for fit in ends) - 2 * middle.root.log_diagonal())
    room = _MOST_ENTRIES / (2 * len(top.axes) * variational.equations.elimination.entries)
    spacing = 0.5 if bend > 6 and room > 8 else 1.0 if bend > 1.5 and room > 4 else 2.0
    known: dict[float, Fit] = {0.0: middle, 1.0: ends[side < 0]}
    for at in np.arange(1 % spacing or spacing, -GRID[1] + 0.1, spacing):
        if at not in known:
            near, far = sorted(known, key=lambda other: abs(other - at))[:2]
            guess = known[near].mean + (known[far].mean - known[near].mean) * (at - near) / (far - near)
            hyperparameters = middle.hyperparameters + side * at * top.axes[axis]
            fit = variational.beside(top.centre, hyperparameters, [guess])
            if fit is None or middle.elbo - fit.elbo > 25 * _FALL:
                break
            known[at] = fit
        if at > 1 and middle.elbo - known[at].elbo > _FALL:
            break
    return [
        _Knot(axis, side * at, middle.elbo - fit.elbo, fit.mean, fit.root) for at, fit in known.items() if at
    ]


def _cardinal_splines(knots: np.ndarray) -> np.ndarray:
    """Cubics (pieces, J, 4) of natural splines, each one at one of `knots` (J,) and zero at the origin."""
    points = np.append(knots, 0)
    order = np.argsort(points)
    spline = CubicSpline(points[order], np.eye(len(points))[order, :-1], bc_type="natural")
    nearest = GRID.clip(points.min(), points.max())
    is_inside = ((points.min() <= GRID) & (points.max() > GRID))[:, None]
    slope = spline(nearest, 1)
    value = spline(nearest) + slope * (GRID - nearest)[:, None]
    return np.stack(
        [value, slope, is_inside * spline(nearest, 2) / 2, is_inside * spline(nearest + 0.1, 3) / 6], -1
    )


def _unit(root: Root, stack: Stack) -> np.ndarray:
    """The weights of a stack for the latents, with each column of the fronts' triangles over its diagonal."""
    (nodes, weights), own = stack, stack.weights.shape[1]
    scale = np.append(root.scale, root.scale.dtype.type(1))[nodes]
    columns = scale.copy()
    columns[:, :own] /= weights.diagonal(axis1=1, axis2=2)
    unit = weights * columns[:, None, :]
    unit /= scale[:, :own, None]
    unit[:, np.arange(own), np.arange(own)] = 1
    return unit


def _moving(
    middle: Root, roots: Sequence[Root], shares: np.ndarray, probes: np.ndarray, budget: float, number: int
) -> MovingStack:
    """One stack, with the principal components of its changes that are worth their cost.

    A change is measured on `probes` (N + 1, 2 S), in conditional sds: S draws, and then the scaled normals
    behind them. A sum of squares of v makes a hyperparameter seem sqrt(1 + v) times as sharp as it is.
    """
    nodes, base = middle.stacks[number].nodes, _unit(middle, middle.stacks[number])
    own, pairs = base.shape[1], probes.shape[1] // 2
    inputs = np.concatenate([probes[nodes[:, :own], pairs:], probes[nodes[:, own:], :pairs]], axis=1)
    sds = abs(inputs[:, :own, :1])
    whitening = np.linalg.inv(base[..., :own]) / np.where(sds > 0, sds, np.inf)
    changes = np.empty((len(roots), *base.shape), base.dtype)
    for change, root in zip(changes, roots, strict=True):
        np.subtract(_unit(root, root.stacks[number]), base, out=change)
    errors = np.array([(whitening @ (change @ inputs)).ravel() for change in changes], float)
    errors *= shares[:, None] / np.sqrt(pairs)
    values, vectors = np.linalg.eigh(errors @ errors.T)
    vectors = vectors[:, values > _PRICE * base.size / budget + 0.001]
    components = (vectors.T * shares).astype(base.dtype) @ changes.reshape(len(roots), -1)
    weights = np.stack([base, *components.reshape(-1, *base.shape)], axis=1)
    # Subnormal numbers are very slow to multiply.
    weights *= abs(weights) > 1e-20
    return MovingStack(nodes, weights, vectors / shares[:, None])
