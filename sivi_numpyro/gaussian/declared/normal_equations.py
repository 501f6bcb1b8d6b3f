"""The conditional precision of declared coefficients, P = Q + A'WA, and its Cholesky factor."""

from collections.abc import Sequence
from itertools import combinations_with_replacement, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sivi_numpyro.gaussian.cholesky import Elimination
from sivi_numpyro.gaussian.declared.condensation import Clusters, Condensation, Design
from sivi_numpyro.gaussian.sparse import Stack, spare_rows, sweep
from sivi_numpyro.target.declared import Coefficients
from sivi_numpyro.validation import float_dtype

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
        diagonal = np.ones(len(self.scale) + spare_rows(self.stacks, len(self.scale)))
        for nodes, weights in self.stacks:
            diagonal[nodes[:, : weights.shape[1]]] = weights.diagonal(axis1=1, axis2=2)
        return np.log(diagonal[: len(self.scale)] / self.scale)


class _Product:
    """The blocks of A'WA between two sites, the narrower first. W is diagonal, or has entries at `pairs`.

    Attributes:
        rows, columns: The nodes (b,) of each block, within their sites.
    """

    def __init__(self, first: Design, second: Design, pairs: np.ndarray | None):
        self._is_diagonal = pairs is None
        i, j = [np.arange(len(first[0]))] * 2 if pairs is None else pairs
        left, right = first[0][i, :, None], second[0][j, None, :]
        reads = [np.asarray(one[1].any(axis=2)) for one in (first, second)]
        meet = np.einsum("np,nq->npq", reads[0][i], reads[1][j])
        entry, p, q = np.nonzero(meet & (left <= right) if first is second else meet)
        p, q = i[entry] * left.shape[1] + p, j[entry] * right.shape[2] + q
        count = int(second[0].max()) + 1
        keys = first[0].ravel()[p].astype(np.int64) * count + second[0].ravel()[q]
        order = np.argsort(keys, kind="stable")
        keys, self._entry, self._p, self._q = (x[order] for x in (keys, entry, p, q))
        self._starts = np.append(np.flatnonzero(np.diff(keys, prepend=-1)), len(keys))
        self.rows, self.columns = np.divmod(keys[self._starts[:-1]], count)

    def __call__(self, first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The blocks (b, j, k), from values (n, c, j) and (n, d, k), and the entries of W."""
        weights, p, q = weights[self._entry], self._p, self._q
        is_square = first is second and first.shape[1] == 1
        first, second = first.reshape(-1, first.shape[2]), second.reshape(-1, second.shape[2])
        blocks = np.zeros((len(self.rows), first.shape[1], second.shape[1]))
        if first.shape[1] > _NARROW or (second.shape[1] > 1 and len(p) > _FEW_ROWS * len(blocks)):
            for block, (begin, end) in zip(blocks, pairwise(self._starts), strict=True):
                if not self._is_diagonal:
                    block += _outer_sum(first, p[begin:end], second, q[begin:end], weights[begin:end])
                    continue
                for start in range(begin, end, _CHUNK_ROWS):
                    at = slice(start, min(start + _CHUNK_ROWS, end))
                    root = np.sqrt(weights[at, None])
                    left = root * first[p[at]]
                    block += left.T @ (left if is_square else root * second[q[at]])
            return blocks
        second = second.astype(float)
        for j in range(first.shape[1]):
            entries = weights * first[p, j], q, self._starts
            blocks[:, j] = sparse.csr_array(entries, (len(blocks), len(second))) @ second
        return blocks


def _outer_sum(
    left: np.ndarray, i: np.ndarray, right: np.ndarray, j: np.ndarray, w: np.ndarray
) -> np.ndarray:
    """The sum of w outer(left[i], right[j]), as a product over the side that has fewer distinct rows."""
    is_read = np.bincount(i) > 0
    if np.count_nonzero(np.bincount(j)) < is_read.sum():
        return _outer_sum(right, j, left, i, w).T
    entries = w.astype(float_dtype()), ((is_read.cumsum() - 1)[i], j)
    return left[np.flatnonzero(is_read)].T @ (sparse.csr_array(entries, (is_read.sum(), len(right))) @ right)


class NormalEquations:
    """The plan for P, from the coefficients of each linear predictor at one generic point.

    The curvature between two linear predictors is left out.

    Attributes:
        elimination: That of the coefficients that are not condensed.
        entries: How many numbers of the factor move with the hyperparameters.
    """

    def __init__(self, predictors: Sequence[Sequence[Coefficients]]):
        sites = [site for one in predictors for site in one]
        counts, widths = np.array([site.scale.shape for site in sites]).T
        size, befores = int(counts @ widths), np.cumsum([0, *map(len, predictors)])
        variables = np.split(np.arange(size), (counts * widths).cumsum()[:-1])
        variables = [one.reshape(site.scale.shape) for one, site in zip(variables, sites, strict=True)]
        designs, scratch = [[site.design() for site in one] for one in predictors], size + 1
        self._condensed: dict[int, Condensation] = {}
        for number, (begin, end) in enumerate(pairwise(befores)):
            if clusters := Clusters.worth_condensing(predictors[number], designs[number]):
                self._condensed[number] = Condensation(clusters, variables[begin:end], size, scratch)
                scratch, counts[begin + np.array(clusters.sites)] = self._condensed[number].end, 0
        firsts = counts.cumsum() - counts
        self._firsts = {k: firsts[k] for k in np.flatnonzero(counts).tolist()}
        self._variables = np.concatenate(
            [*(variables[k].ravel() for k in self._firsts), [size]], dtype=np.int32
        )
        links = [np.add(sites[k].precision()[:2], first) for k, first in self._firsts.items()]
        self._products = []
        for number, (begin, end) in enumerate(pairwise(befores)):
            by_width = [k for k in np.argsort(widths[begin:end], kind="stable") if counts[begin + k]]
            pairs, products = self._condensed[number].pairs if number in self._condensed else None, []
            for a, b in combinations_with_replacement(by_width, 2):
                product = _Product(designs[number][a], designs[number][b], pairs)
                links.append(
                    np.array([firsts[begin + a] + product.rows, firsts[begin + b] + product.columns])
                )
                products.append((a, b, product, links[-1]))
            self._products.append(products)
        ends = np.sort(np.hstack(links), axis=0)
        pattern = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (counts.sum(),) * 2)
        # A site's hyperparameters change only its own front and later ones. Those of small sites are the
        # least certain, so these come last, where the front is cheap to tabulate in full.
        by_size = np.argsort(counts * widths, kind="stable")
        is_top = np.isin(np.arange(len(sites)), by_size[(counts * widths)[by_size].cumsum() <= _MOST_TOP])
        self.elimination = Elimination(pattern, np.repeat(widths, counts), np.repeat(is_top, counts))
        self.entries = self.elimination.entries + sum(one.entries for one in self._condensed.values())

    def information(
        self, predictors: Sequence[Sequence[Coefficients]], weights: Sequence[np.ndarray]
    ) -> list[np.ndarray]:
        """For each linear predictor, the panels of A'WA from the `weights` (n,) of its rows.

        One that is condensed gives the weights themselves, since its panels depend on Q.
        """
        found = list(weights)
        for k, one in enumerate(predictors):
            if k not in self._condensed:
                found[k] = self._add(self.elimination.zeros(), k, [site.design() for site in one], weights[k])
        return found

    def factorise(
        self,
        predictors: Sequence[Sequence[Coefficients]],
        information: Sequence[np.ndarray],
        multiples: np.ndarray,
    ) -> Root | None:
        """From these `multiples` of the `information`. None if rounding leaves P indefinite."""
        sites, panels = [site for one in predictors for site in one], self.elimination.zeros()
        stacks, log_det = list[Stack](), 0.0
        for k, first in self._firsts.items():
            rows, columns, blocks = sites[k].precision()
            if not np.isfinite(blocks).all():
                return None
            panels[self.elimination.places(first + rows, first + columns, blocks.shape[1:])] = blocks
        try:
            for k, (one, own, multiple) in enumerate(zip(predictors, information, multiples, strict=True)):
                if k in self._condensed:
                    designs = [site.design() for site in one]
                    leaves, part, weights = self._condensed[k].eliminate(one, designs, multiple * own)
                    stacks, log_det = stacks + leaves, log_det + part
                    self._add(panels, k, [(nodes, x.astype(float_dtype())) for nodes, x in designs], weights)
                else:
                    panels += multiple * own
            fronts, part, definite = self.elimination.factorise(panels)
        except np.linalg.LinAlgError:
            return None
        stacks += [Stack(self._variables[nodes], weights) for nodes, weights in fronts]
        scale = np.concatenate([site.scale.ravel() for site in sites]).astype(float)
        log_det += part - np.log(scale).sum()
        is_sound = definite and np.isfinite(log_det)
        return Root(tuple(stacks), scale.astype(float_dtype()), log_det) if is_sound else None

    def _add(
        self, panels: np.ndarray, number: int, designs: Sequence[Design], weights: np.ndarray
    ) -> np.ndarray:
        """Add A'WA of one linear predictor to the `panels`, in place."""
        for a, b, product, nodes in self._products[number]:
            blocks = product(designs[a][1], designs[b][1], weights)
            panels[self.elimination.places(nodes[0], nodes[1], blocks.shape[1:])] += blocks
        return panels
