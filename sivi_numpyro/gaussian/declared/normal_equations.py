"""The conditional precision of declared coefficients, P = Q + A'WA, and its Cholesky factor."""

from collections.abc import Sequence
from itertools import combinations_with_replacement, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sivi_numpyro.gaussian.cholesky import Elimination
from sivi_numpyro.gaussian.sparse import Stack, sweep
from sivi_numpyro.target.declared import Coefficients

# Rows in one product, which bounds its copies, and the most coefficients in the last front, which is dense.
_CHUNK_ROWS, _MOST_TOP = 4096, 96
# A product goes through dense matrices if a node is wider than this, or a block has more rows than this.
_NARROW, _FEW_ROWS = 8, 64


class Root(NamedTuple):
    """A triangular R with R R' = inverse(P), for the latents. `stacks` are that of `scale` times them."""

    stacks: tuple[Stack, ...]
    scale: np.ndarray
    log_det: float

    def stretch(self, z: np.ndarray) -> np.ndarray:
        """R z, for z (..., N)."""
        return sweep(self.stacks, z.astype(self.scale.dtype), transposed=False) / self.scale

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        """R R' gradient: Newton's step."""
        return self.stretch(
            sweep(self.stacks, (gradient / self.scale).astype(self.scale.dtype), transposed=True)
        )

    def log_diagonal(self) -> np.ndarray:
        """That of R, shape (N,)."""
        diagonal = np.ones(len(self.scale) + 1)
        for nodes, weights in self.stacks:
            diagonal[nodes[:, : weights.shape[1]]] = weights.diagonal(axis1=1, axis2=2)
        return np.log(diagonal[:-1] / self.scale)


class _Product:
    """The blocks of A'WA between two sites, whose designs are (nodes, values). The first is the narrower.

    Attributes:
        rows, columns: The nodes (b,) of each block, within their sites.
    """

    def __init__(self, first: tuple[np.ndarray, np.ndarray], second: tuple[np.ndarray, np.ndarray]):
        left, right = first[0][:, :, None], second[0][:, None, :]
        meet = np.einsum("np,nq->npq", first[1].any(axis=2), second[1].any(axis=2))
        row, p, q = np.nonzero(meet & (left <= right) if first is second else meet)
        count = int(second[0].max()) + 1
        keys = first[0][row, p].astype(np.int64) * count + second[0][row, q]
        order = np.argsort(keys, kind="stable")
        keys, self._row, self._p, self._q = (x[order] for x in (keys, row, p, q))
        self._starts = np.append(np.flatnonzero(np.diff(keys, prepend=-1)), len(keys))
        self.rows, self.columns = np.divmod(keys[self._starts[:-1]], count)

    def __call__(self, first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The blocks (b, j, k), from values (n, c, j) and (n, d, k), and the rows' `weights` (n,)."""
        row, p, q = self._row, self._p, self._q
        blocks = np.zeros((len(self.rows), first.shape[2], second.shape[2]))
        if first.shape[2] > _NARROW or (second.shape[2] > 1 and len(row) > _FEW_ROWS * len(blocks)):
            for block, (begin, end) in zip(blocks, pairwise(self._starts), strict=True):
                for start in range(begin, end, _CHUNK_ROWS):
                    at = slice(start, min(start + _CHUNK_ROWS, end))
                    root = np.sqrt(weights[row[at], None])
                    left = root * first[row[at], p[at]]
                    is_square = first is second and first.shape[1] == 1
                    block += left.T @ (left if is_square else root * second[row[at], q[at]])
            return blocks
        flat = second.reshape(-1, second.shape[2]).astype(float)
        for j in range(first.shape[2]):
            entries = weights[row] * first[row, p, j], row * second.shape[1] + q, self._starts
            blocks[:, j] = sparse.csr_array(entries, (len(blocks), len(flat))) @ flat
        return blocks


class NormalEquations:
    """The plan for P, from the coefficients of each linear predictor at one generic point.

    The curvature between two linear predictors is left out.
    """

    def __init__(self, predictors: Sequence[Sequence[Coefficients]]):
        sites = [site for one in predictors for site in one]
        counts, widths = np.array([site.scale.shape for site in sites]).T
        self._firsts = firsts = counts.cumsum() - counts
        links = [np.add(site.precision()[:2], first) for site, first in zip(sites, firsts, strict=True)]
        products, before = [], 0
        for number, one in enumerate(predictors):
            designs = [site.design() for site in one]
            by_width = np.argsort(widths[before : before + len(one)], kind="stable")
            for a, b in combinations_with_replacement(by_width, 2):
                product = _Product(designs[a], designs[b])
                links.append(
                    np.array([firsts[before + a] + product.rows, firsts[before + b] + product.columns])
                )
                products.append((number, a, b, product, links[-1], widths[[before + a, before + b]]))
            before += len(one)
        ends = np.sort(np.hstack(links), axis=0)
        pattern = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (counts.sum(),) * 2)
        # A site's hyperparameters change only its own front and later ones. Those of small sites are the
        # least certain, so these come last, where the front is cheap to tabulate in full.
        by_size = np.argsort(counts * widths, kind="stable")
        is_top = np.isin(np.arange(len(sites)), by_size[(counts * widths)[by_size].cumsum() <= _MOST_TOP])
        self.elimination = Elimination(pattern, np.repeat(widths, counts), np.repeat(is_top, counts))
        self._products = products

    def information(
        self, predictors: Sequence[Sequence[Coefficients]], weights: Sequence[np.ndarray]
    ) -> list[np.ndarray]:
        """The panels of A'WA for each linear predictor, from the `weights` (n,) of its rows."""
        values = [[site.design()[1] for site in one] for one in predictors]
        panels = [self.elimination.zeros() for _ in predictors]
        for number, a, b, product, nodes, shape in self._products:
            blocks = product(values[number][a], values[number][b], weights[number])
            panels[number][self.elimination.places(nodes[0], nodes[1], shape)] = blocks
        return panels

    def factorise(self, predictors: Sequence[Sequence[Coefficients]], panels: np.ndarray) -> Root | None:
        """Add Q to the `panels` of A'WA, in place, and factorise. None if rounding leaves it indefinite."""
        sites = [site for one in predictors for site in one]
        for site, first in zip(sites, self._firsts, strict=True):
            rows, columns, blocks = site.precision()
            if not np.isfinite(blocks).all():
                return None
            panels[self.elimination.places(first + rows, first + columns, blocks.shape[1:])] += blocks
        try:
            stacks, log_det, definite = self.elimination.factorise(panels)
        except np.linalg.LinAlgError:
            return None
        scale = np.concatenate([site.scale.ravel() for site in sites]).astype(float)
        log_det -= np.log(scale).sum()
        is_sound = definite and np.isfinite(log_det)
        return Root(stacks, scale.astype(stacks[0].weights.dtype), log_det) if is_sound else None
