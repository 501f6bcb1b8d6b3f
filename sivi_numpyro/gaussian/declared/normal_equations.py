"""The conditional precision of declared coefficients, P = Q + A'WA, and its Cholesky factor."""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sivi_numpyro.gaussian.cholesky import Elimination
from sivi_numpyro.gaussian.declared.condensation import NARROW, Condensation, Design, plan_links
from sivi_numpyro.gaussian.sparse import Stack, spare_rows, sweep
from sivi_numpyro.target.declared import Coefficients
from sivi_numpyro.validation import float_dtype

# Rows in one product, which bounds its copies, and the most coefficients in the last front, which is dense.
_CHUNK_ROWS, _MOST_TOP = 4096, 96
# A product of narrow nodes goes through dense matrices only if a block has more rows than this.
_FEW_ROWS = 64

# The numbers of two linear predictors.
Pair = tuple[int, int]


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
        if first.shape[1] > NARROW or (second.shape[1] > 1 and len(p) > _FEW_ROWS * len(blocks)):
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


class _Part(NamedTuple):
    """A term of A'WA among some `sites`, with the weights of one linear `predictor`.

    Attributes:
        products: Each has its two sites, its plan, and the nodes (2, b) of its blocks among all.
        borrowed: The sites that belong to a coupled linear predictor, each with the number of that pair.
    """

    predictor: int
    sites: list[int]
    products: list[tuple[int, int, _Product, np.ndarray]]
    condensation: Condensation | None = None
    borrowed: Mapping[int, int] = {}


class _Unsummed(NamedTuple):
    """What a condensed part needs, since its panels depend on Q."""

    designs: dict[int, Design]
    weights: np.ndarray
    rest_of_eta: list[Stack]


class Information(NamedTuple):
    """A'WA, as the panels of each part, and a number that multiplies the weights of each linear predictor."""

    parts: list[np.ndarray | _Unsummed]
    multiples: np.ndarray

    def times(self, multiples: np.ndarray) -> "Information":
        return Information(self.parts, self.multiples * multiples)


class NormalEquations:
    """The plan for P, from the coefficients of each linear predictor at one generic point.

    Attributes:
        coupled: The pairs of linear predictors between which the curvature is kept. They have the same rows.
        elimination: That of the coefficients that are not condensed.
        entries: How many numbers of the factor move with the hyperparameters.
    """

    def __init__(self, predictors: Sequence[Sequence[Coefficients]], coupled: Sequence[Pair] = ()):
        sites = [site for one in predictors for site in one]
        counts, widths = np.array([site.scale.shape for site in sites]).T
        size, befores = int(counts @ widths), np.cumsum([0, *map(len, predictors)])
        variables = np.split(np.arange(size), (counts * widths).cumsum()[:-1])
        variables = [one.reshape(site.scale.shape) for one, site in zip(variables, sites, strict=True)]
        designs, scratch = [site.design() for site in sites], size + 1
        linked: list[_Part] = []
        apart: list[_Part] = []
        for number, ends in enumerate(pairwise(befores)):
            clusters, unlinked = plan_links(sites, {k: designs[k] for k in range(*ends)})
            own, condensation = [k for k in range(*ends) if k not in unlinked], None
            if clusters:
                condensation = Condensation(clusters, {k: variables[k] for k in own}, size, scratch)
                scratch, counts[clusters.sites] = condensation.end, 0
            linked.append(_Part(number, own, [], condensation))
            apart += [_Part(number, [k], []) for k in unlinked]
        firsts = counts.cumsum() - counts
        self._firsts = {k: firsts[k] for k in np.flatnonzero(counts).tolist()}
        self._variables = np.concatenate(
            [*(variables[k].ravel() for k in self._firsts), [size]], dtype=np.int32
        )
        self.coupled = [pair for pair in coupled if not any(linked[k].condensation for k in pair)]
        for number, (i, j) in enumerate(self.coupled):
            borrowed = dict.fromkeys(linked[j].sites, number)
            linked[i] = linked[i]._replace(sites=[*linked[i].sites, *borrowed], borrowed=borrowed)
        self._parts = linked + apart
        links = [np.add(sites[k].precision()[:2], first) for k, first in self._firsts.items()]
        for _, own, products, condensation, _ in self._parts:
            by_width = sorted((k for k in own if counts[k]), key=widths.__getitem__)
            for a, b in combinations_with_replacement(by_width, 2):
                plan = _Product(designs[a], designs[b], condensation.pairs if condensation else None)
                links.append(np.array([firsts[a] + plan.rows, firsts[b] + plan.columns]))
                products.append((a, b, plan, links[-1]))
        edges = np.sort(np.hstack(links), axis=0)
        pattern = sparse.csr_array((np.ones(edges.shape[1]), tuple(edges)), (counts.sum(),) * 2)
        # A site's hyperparameters change only its own front and later ones. Those of small sites are the
        # least certain, so these come last, where the front is cheap to tabulate in full.
        by_size = np.argsort(counts * widths, kind="stable")
        is_top = np.isin(np.arange(len(sites)), by_size[(counts * widths)[by_size].cumsum() <= _MOST_TOP])
        self.elimination = Elimination(pattern, np.repeat(widths, counts), np.repeat(is_top, counts))
        condensed = sum(one.condensation.entries for one in linked if one.condensation)
        self.entries = self.elimination.entries + condensed

    def information(
        self,
        predictors: Sequence[Sequence[Coefficients]],
        weights: Sequence[np.ndarray],
        loadings: Sequence[np.ndarray] = (),
    ) -> Information:
        """From the `weights` and `loadings` of a `Curvature`."""
        designs = [site.design() for one in predictors for site in one]
        found: list[np.ndarray | _Unsummed] = []
        for part in self._parts:
            own = {k: designs[k] for k in part.sites}
            for k, pair in part.borrowed.items():
                own[k] = designs[k][0], designs[k][1] * loadings[pair][:, None, None]
            if part.condensation:
                own = {k: (nodes, values.astype(float_dtype())) for k, (nodes, values) in own.items()}
                found.append(_Unsummed(own, weights[part.predictor], part.condensation.rest_of_eta(own)))
            else:
                found.append(self._add(self.elimination.zeros(), part, own, weights[part.predictor]))
        return Information(found, np.ones(len(weights)))

    def factorise(
        self, predictors: Sequence[Sequence[Coefficients]], information: Information
    ) -> Root | None:
        """None if rounding leaves P indefinite."""
        sites, panels = [site for one in predictors for site in one], self.elimination.zeros()
        stacks, log_det = list[Stack](), 0.0
        for k, first in self._firsts.items():
            rows, columns, blocks = sites[k].precision()
            if not np.isfinite(blocks).all():
                return None
            panels[self.elimination.places(first + rows, first + columns, blocks.shape[1:])] = blocks
        try:
            for part, own in zip(self._parts, information.parts, strict=True):
                multiple = information.multiples[part.predictor]
                if isinstance(own, _Unsummed):
                    assert part.condensation is not None
                    leaves, gain, weights = part.condensation.eliminate(
                        sites, own.designs, multiple * own.weights
                    )
                    stacks, log_det = [*stacks, leaves, *own.rest_of_eta], log_det + gain
                    self._add(panels, part, own.designs, weights)
                else:
                    panels += multiple * own
            fronts, gain, definite = self.elimination.factorise(panels)
        except np.linalg.LinAlgError:
            return None
        stacks += [Stack(self._variables[nodes], weights) for nodes, weights in fronts]
        scale = np.concatenate([site.scale.ravel() for site in sites]).astype(float)
        log_det += gain - np.log(scale).sum()
        is_sound = definite and np.isfinite(log_det)
        return Root(tuple(stacks), scale.astype(float_dtype()), log_det) if is_sound else None

    def _add(
        self, panels: np.ndarray, part: _Part, designs: Mapping[int, Design], weights: np.ndarray
    ) -> np.ndarray:
        """Add one part of A'WA to the `panels`, in place."""
        for a, b, plan, nodes in part.products:
            blocks = plan(designs[a][1], designs[b][1], weights)
            panels[self.elimination.places(nodes[0], nodes[1], blocks.shape[1:])] += blocks
        return panels
