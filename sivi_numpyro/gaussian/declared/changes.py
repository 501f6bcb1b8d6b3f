"""How refits differ from the Gaussian at the centre, and the principal components of those changes.

    coefficients = mean + U exp(d) z        U is unit triangular, and is held front by front

A change is measured by how far it moves a few draws, in the centre's conditional sds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sivi_numpyro.gaussian.declared.normal_equations import Root
from sivi_numpyro.gaussian.declared.tabulated import MovingStack
from sivi_numpyro.gaussian.declared.variational import Fit
from sivi_numpyro.gaussian.sparse import Stack, flush_subnormals, spare_rows
from sivi_numpyro.machine import side_by_side
from sivi_numpyro.validation import float_dtype

# A component with a smaller sum of squares than this is left out, however cheap it is.
_LEAST = 1e-4


class Change(NamedTuple):
    """That of the `mean` (N,), of d (N,), and of each stack of U.

    Attributes:
        moves: For each stack, shape (fronts, own, 1 + S): how far the mean moves, and then each draw. The
            latter are over the root of S.
        narrowing: For each stack, shape (fronts, own, 1): the centre's conditional sds over this one's.
    """

    mean: np.ndarray
    log_scale: np.ndarray
    stacks: list[np.ndarray]
    moves: list[np.ndarray]
    narrowing: list[np.ndarray]

    def loss(self, others: Sequence["Change"], weights: np.ndarray) -> float:
        """The Kullback-Leibler divergence, to second order, of a weighted sum of `others` from this one."""
        scales = self.log_scale - weights @ [one.log_scale for one in others]
        moves = (
            self.narrowing[k] * (own - np.tensordot(weights, [one.moves[k] for one in others], 1))
            for k, own in enumerate(self.moves)
        )
        return float(scales @ scales + sum(np.square(one).sum() for one in moves) / 2)


class Changes:
    """Changes from the `middle` fit, whose offsets came from `normals` (S, N)."""

    def __init__(self, middle: Fit, normals: np.ndarray):
        self._mean, self.log_scale = middle.mean, middle.root.log_diagonal()
        self._all = [Stack(stack.nodes, _unit(middle.root, stack)) for stack in middle.root.stacks]
        # Those among scratch nodes alone hold the design, and stay as they are.
        self._moving = [k for k, (nodes, _) in enumerate(self._all) if nodes.min() < len(self._mean)]
        self._stacks = [self._all[k] for k in self._moving]
        scaled, offsets = (self._padded(x.T) for x in (normals * np.exp(self.log_scale), middle.offsets))
        self._inputs, self._whitenings = [], []
        for nodes, unit in self._stacks:
            own = unit.shape[1]
            inputs = np.concatenate([scaled[nodes[:, :own]], offsets[nodes[:, own:]]], axis=1)
            sds = abs(inputs[:, :own, :1])
            self._inputs.append(inputs / len(normals) ** 0.5)
            self._whitenings.append(np.linalg.inv(unit[..., :own]) / np.where(sds > 0, sds, np.inf))

    def to(self, fit: Fit) -> Change:
        change = Change(fit.mean - self._mean, fit.root.log_diagonal() - self.log_scale, [], [], [])
        shift = self._padded(change.mean[:, None])
        growth = np.pad(change.log_scale.astype(shift.dtype), (0, len(shift) - len(self._mean)))[:, None]
        for k, (nodes, unit) in enumerate(self._stacks):
            own = unit.shape[1]
            change.stacks.append(_unit(fit.root, fit.root.stacks[self._moving[k]]) - unit)
            of_mean = shift[nodes[:, :own]] - unit[..., own:] @ shift[nodes[:, own:]]
            moves = np.concatenate([of_mean, change.stacks[k] @ self._inputs[k]], axis=2)
            change.moves.append(self._whitenings[k] @ moves)
            change.narrowing.append(np.exp(-growth[nodes[:, :own]]))
        return change

    def stacks(self, changes: Sequence[Change], shares: np.ndarray, price: float) -> tuple[MovingStack, ...]:
        """Each stack, with the principal components of the `changes` that are worth `price` for each entry.

        `shares` (J,) multiply the changes. A sum of squares of v that is left out makes a hyperparameter seem
        sqrt(1 + v) times as sharp as it is.
        """

        def moving(k: int) -> MovingStack:
            nodes, base = self._stacks[k]
            # An error counts for most where the conditional is narrowest, as in the neck of a funnel.
            narrowing = np.max([change.narrowing[k] for change in changes], axis=0)
            errors = shares[:, None] * [(narrowing * change.moves[k][..., 1:]).ravel() for change in changes]
            values, vectors = np.linalg.eigh(errors @ errors.T)
            vectors = vectors[:, values > price * base.size + _LEAST]
            flat = np.array([change.stacks[k].ravel() for change in changes])
            components = (vectors.T * shares).astype(base.dtype) @ flat
            weights = np.stack([base, *components.reshape(-1, *base.shape)], axis=1)
            return MovingStack(nodes, flush_subnormals(weights), vectors / shares[:, None])

        stacks = [MovingStack(nodes, unit[:, None], np.zeros((len(changes), 0))) for nodes, unit in self._all]
        for k, stack in zip(self._moving, side_by_side(moving, range(len(self._moving))), strict=True):
            stacks[k] = stack
        return tuple(stacks)

    def _padded(self, columns: np.ndarray) -> np.ndarray:
        """Latents (N, S), followed by the fronts' padding and by what they give any scratch nodes."""
        x = np.pad(columns.astype(float_dtype()), ((0, spare_rows(self._all, len(columns))), (0, 0)))
        for nodes, unit in self._all[::-1]:
            if nodes[0, 0] > len(columns):
                x[nodes[:, : unit.shape[1]]] = unit @ x[nodes]
        return x


def _unit(root: Root, stack: Stack) -> np.ndarray:
    """The weights of a stack for the latents, with each column of the fronts' triangles over its diagonal."""
    (nodes, weights), own = stack, stack.weights.shape[1]
    scale = np.append(root.scale, root.scale.dtype.type(1)).take(nodes, mode="clip")
    columns = scale.copy()
    columns[:, :own] /= weights.diagonal(axis1=1, axis2=2)
    unit = weights * columns[:, None, :]
    unit /= scale[:, :own, None]
    unit[:, np.arange(own), np.arange(own)] = 1
    return unit
