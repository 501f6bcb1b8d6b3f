"""One Hamiltonian transition of a set of chains, in given coordinates, with its tuning."""

import math
from collections.abc import Callable
from typing import Any, Protocol, cast

import numpy as np

from sivi_numpyro.inference.hmc.adaptation import Mass, Moments
from sivi_numpyro.inference.hmc.integrator import ChainState, trajectory
from sivi_numpyro.inference.mixture import Mixture
from sivi_numpyro.machine import side_by_side
from sivi_numpyro.target.density import Target
from sivi_numpyro.target.gradients import BATCH, batch_width

# A little over a quarter of the period, after which a standard normal has forgotten its start.
_INTEGRATION_TIME = 1.7
# Where the coordinates follow the hyperparameters, a longer one makes up for the refused and the short ones.
# On the cod survey it gives a third more effective draws for each gradient.
_LONG_INTEGRATION_TIME = 2.0
# Where a trajectory needs more steps than this the coordinates have failed, and it is cut short.
_MOST_STEPS = 64
# As in Stan and NumPyro.
_ACCEPTANCE = 0.8
# Errors of quadrature and rounding do not shrink with the step. So where the coordinates follow the
# hyperparameters, each halving of a step below the first of these lowers that aim, down to the second.
_SHORT_STEP, _LEAST_ACCEPTANCE = 0.4, 0.5
# An sd that the data barely see has a long tail on one side and a wall on the other. This share of the
# trajectories take short steps, which keeps chains from sticking at that wall.
_SHORT_SHARE = 0.15
# An error in the energy of this many nats is a divergence, as in Stan.
_DIVERGENCE = 1000

PullBack = Callable[[np.ndarray], np.ndarray]


class Coordinates(Protocol):
    """A map from points v (C, D), in which the posterior is simple, to the latents."""

    def linearised(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, PullBack]:
        """The latents (C, D), the log-determinant (C,) up to a constant, and a function.

        The function takes a log-density's gradient in the latents to that of its sum with the
        log-determinant, in v.
        """


class Kernel:
    """Chains at the points `v` (C, D). Their mass matrix is dense on the first `dense` coordinates.

    A gain of over `largest_gain` nats is put down to rounding error, and refused like the same loss. The
    first few coordinates may be `hyperparameters`, which are allowed long tails. Once there is a `proposal`
    for those, each transition also tries to jump to a draw from it.
    """

    def __init__(
        self,
        target: Target,
        coordinates: Coordinates,
        v: np.ndarray,
        dense: int,
        rng: np.random.Generator,
        largest_gain: float = math.inf,
        hyperparameters: int = 0,
    ):
        self._target, self.coordinates, self._largest_gain = target, coordinates, largest_gain
        self._hyperparameters = hyperparameters
        self.proposal: Mixture | None = None
        # The latents (D,) at which each divergent trajectory began to go wrong, by its chain.
        self.pitfalls: dict[int, np.ndarray] = {}
        # Chains in one group share each product with a matrix, and groups run side by side.
        self._groups = np.array_split(
            np.arange(len(v)), -(-len(v) // max(BATCH, batch_width(target.density)))
        )
        self._rngs, self._rng = rng.spawn(len(self._groups)), rng
        self.mass, self.moments = Mass.identity(target.size, dense, v.dtype), Moments(target.size, dense)
        self.step_size, self.halvings, self.steps = 0.5, 0, 0
        self.state = self._states_at(v)

    def transition(self, tuning: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Move every chain once, and say which (C,) moved and which diverged.

        The log of the step size follows the miss in acceptance at the rate `tuning`. The chains' mean is a
        precise signal, so dual averaging is not needed.
        """
        size = self.step_size / 2**self.halvings
        time = _LONG_INTEGRATION_TIME if self._hyperparameters else _INTEGRATION_TIME
        # The mean number of steps is not a whole number, so that the time does not depend on their size.
        steps = int(np.clip(time / size + self._rng.random(), 1, _MOST_STEPS))
        size = min(size, 1.2 * time / steps)
        results = side_by_side(lambda k: self._move(k, size, steps), range(len(self._groups)), self._target)
        log_ratio, moved = map(np.concatenate, zip(*results, strict=True))
        aim = _ACCEPTANCE
        if self._hyperparameters:
            aim = np.clip(aim + 0.1 * math.log2(self.step_size / _SHORT_STEP), _LEAST_ACCEPTANCE, aim)
        miss = np.exp(np.minimum(log_ratio, 0)).mean() - aim
        if not self.halvings or miss < 0:
            self.step_size = min(_INTEGRATION_TIME, self.step_size * math.exp(miss * tuning))
        self.steps += steps
        if self.proposal:
            moved |= self._jump(self.proposal)
        self.moments.add(self.state.u, self.state.force - self.state.u)
        return moved, log_ratio < -_DIVERGENCE

    def _jump(self, proposal: Mixture) -> np.ndarray:
        """Propose new hyperparameters for every chain, and keep the rest of u. Says which (C,) moved.

        It can cross between modes, or along a curved ridge, where trajectories take a long random walk.
        """
        count, old = self._hyperparameters, self.state
        here, there = self.mass.transform(old.u)[:, :count], proposal.sample(self._rng, len(old.u))
        u = old.u.copy()
        u[:, :count] = np.linalg.solve(self.mass.root, (there - self.mass.centre[:count]).T).T
        new = self._states_at(u)
        log_ratio = new.excess - old.excess + proposal.log_density(here) - proposal.log_density(there)
        log_ratio -= (np.square(u[:, :count]) - np.square(old.u[:, :count])).sum(1) / 2
        moved = np.isfinite(new.excess) & (log_ratio > -self._rng.standard_exponential(len(u)))
        for kept, proposed in zip(old, new, strict=True):
            kept[moved] = proposed[moved]
        return moved

    def adapt(self, mass: Mass | None = None) -> None:
        """Take the mass that the moments so far give, or this one, in the present coordinates."""
        mass, thetas = mass or self.moments.mass(), self.state.theta
        self.mass, self.moments = self.mass.then(mass), Moments(len(mass.centre), len(mass.root))
        self.state = self._states_at(mass.whiten(self.state.u).astype(thetas.dtype))

    def change_coordinates(self, coordinates: Coordinates) -> None:
        """Keep the points and the tuning, under a map that differs little from the present one."""
        self.coordinates = coordinates
        self.state = self._states_at(self.state.u)

    def move_to(self, thetas: np.ndarray) -> None:
        """Put the chains at these latents (C, D), as another kernel has left them."""
        if (moved := (thetas != self.state.theta).any(axis=1)).any():
            # Only coordinates that take turns with others need an inverse.
            u = self.mass.whiten(cast(Any, self.coordinates).whiten(thetas)).astype(thetas.dtype)
            for old, new in zip(self.state, self._states_at(u)._replace(theta=thetas), strict=True):
                old[moved] = new[moved]

    def _move(self, group: int, size: float, steps: int) -> tuple[np.ndarray, np.ndarray]:
        rng, rows, dtype = self._rngs[group], self._groups[group], self.state.u.dtype
        first = ChainState(*(array[rows] for array in self.state))
        # Steps of many sizes keep paths from repeating, and the shortest pass through narrow places.
        sizes = size * np.exp(
            rng.uniform(-0.4 - 0.5 * self.halvings, 0.15 + 0.2 * self.halvings, (len(rows), 1))
        )
        if self._hyperparameters:
            sizes[rng.random(len(rows)) < _SHORT_SHARE] /= 3
        momentum = rng.standard_normal(first.u.shape, dtype)
        proposal, log_ratio, pitfalls = trajectory(
            self._state_at, first, momentum, sizes.astype(dtype), steps, self._hyperparameters
        )
        self.pitfalls.update((rows[k], theta) for k, theta in pitfalls.items() if log_ratio[k] < -_DIVERGENCE)
        moved = (log_ratio > -rng.standard_exponential(len(rows))) & (abs(log_ratio) <= self._largest_gain)
        for old, new in zip(self.state, proposal, strict=True):
            old[rows[moved]] = new[moved]
        return log_ratio, moved

    def _states_at(self, u: np.ndarray) -> ChainState:
        self.steps += 1
        states = side_by_side(lambda rows: self._state_at(u[rows]), self._groups, self._target)
        return ChainState(*map(np.concatenate, zip(*states, strict=True)))

    def _state_at(self, u: np.ndarray) -> ChainState:
        theta, log_det, pull_back = self.coordinates.linearised(self.mass.transform(u))
        log_p, slopes = self._target.gradients(theta)
        excess = log_p + log_det + np.square(u).sum(1, dtype=float) / 2
        return ChainState(u, theta, excess, self.mass.pull_back(pull_back(slopes)) + u)
