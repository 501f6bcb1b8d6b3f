"""Find which latents are global, and where the Hessian in the others is not zero.

The Hessian is probed with vectors and its exact zeros are read off. That needs no rule for each operation,
so it works whatever idiom the model is written in, and sees the zeros of a dense design matrix too. An
entry that is missed makes a worse preconditioner, and never a wrong posterior.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sivi_numpyro.machine import memory_limit
from sivi_numpyro.target.hessian import Hessian, Part
from sivi_numpyro.target.sites import Layout, Outline

# Each global costs refits of the block in every round, and the hubs share one dense matrix.
MAX_GLOBALS, MAX_HUBS = 64, 3000
# A latent with fewer neighbours than this fits in one leaf of the sparse factor.
_FEWEST_HUB_NEIGHBOURS = 48
# Each refinement splits a block of columns in this many.
_SPLIT = 4
# The diagonal of a dense block is estimated from this many vectors, instead of being read from one a column.
_DIAGONAL_COLOURS = 32
# The indices and values that are alive at once while the pattern is found and ordered.
_BYTES_PER_LINK = 150


@dataclass(frozen=True, eq=False)
class Structure:
    """The latents, by position, as a few globals, sparsely linked locals, and hubs that are linked to many.

    Attributes:
        constrained: Which of the globals have bounds, and so are logarithms or the like.
        pattern: Which pairs of locals are linked, diagonal included, in this `part` of the Hessian.
        colour: Shape (locals,). No row of `pattern` has two columns of one colour.
        diagonal_colour: For the locals and then the hubs. Few that are linked share a colour.
    """

    globals: np.ndarray
    constrained: np.ndarray
    locals: np.ndarray
    hubs: np.ndarray
    pattern: sparse.csr_array
    part: Part
    colour: np.ndarray
    diagonal_colour: np.ndarray

    @cached_property
    def block(self) -> np.ndarray:
        """All but the globals: the locals, then the hubs."""
        return np.concatenate([self.locals, self.hubs])

    @cached_property
    def order(self) -> np.ndarray:
        """The globals, then the block."""
        return np.concatenate([self.globals, self.block])

    @cached_property
    def position(self) -> np.ndarray:
        """Where each latent lies among the globals and then the block."""
        return np.argsort(self.order)

    def joined(self, globals_: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        """Points (..., D) from the globals (..., G), which are broadcast, and the block (..., N)."""
        globals_ = np.broadcast_to(globals_, (*blocks.shape[:-1], len(self.globals)))
        return np.concatenate([globals_, blocks], axis=-1)[..., self.position]


def global_latents(outline: Outline) -> tuple[np.ndarray, np.ndarray]:
    """The latents that may set scales, which are those of tiny sites and of small ones with constraints.

    Gives their positions, and which of them are constrained.
    """
    positions = outline.layout.split(np.arange(outline.layout.size))
    constrained = {name for name, site in outline.sites.items() if site.is_bounded}
    positions = {name: at for name, at in positions.items() if not outline.sites[name].is_coefficient}
    chosen: dict[int, bool] = {}
    for name in sorted(positions, key=lambda name: (name not in constrained, positions[name].size)):
        size = positions[name].size
        if (name in constrained or size <= 4) and len(chosen) + size <= MAX_GLOBALS:
            chosen |= dict.fromkeys(positions[name].ravel(), name in constrained)
    return np.array(list(chosen), int), np.array(list(chosen.values()), bool)


def find_structure(hessian: Hessian, outline: Outline, point: np.ndarray) -> Structure | None:
    """The structure at a generic `point` (D,), or None if too many latents are densely linked."""
    rng, points, layout = np.random.default_rng(0), point[None], outline.layout
    globals_, bounded = global_latents(outline)
    parts: tuple[Part, ...] = ("local", "prior")
    for part in parts:
        is_local = ~np.isin(np.arange(layout.size), globals_)
        # Hubs add to everyone's count of neighbours, so lesser hubs show only once they are set aside.
        for _ in range(2):
            found = _hubs(neighbours := _count_neighbours(hessian, points, is_local, part, layout, rng))
            is_local &= ~found
            if not found.any() or not is_local.any():
                break
        # A site that was dense only through its links to other hubs is not one.
        is_hub = ~is_local & ~np.isin(np.arange(layout.size), globals_)
        for site in sorted(layout.split(np.arange(layout.size)).values(), key=lambda at: -is_hub[at].sum()):
            trial = is_local | (is_hub & np.isin(np.arange(layout.size), site))
            if (
                is_hub[site].sum() < _FEWEST_HUB_NEIGHBOURS
                or _hubs(_count_neighbours(hessian, points, trial, part, layout, rng)).any()
            ):
                break
            is_local = trial
        locals_ = np.flatnonzero(is_local)
        hubs = np.setdiff1d(np.flatnonzero(~is_local), globals_)
        if len(hubs) > MAX_HUBS:
            continue
        _require_memory(np.maximum(neighbours[locals_] - found.sum(), 0).sum())
        pattern = _pattern(hessian, points, locals_, part, rng)
        apart = _colour_graph(pattern) % _DIAGONAL_COLOURS
        # Beside a far larger sparse part, a hub's scale matters little and each product costs much.
        colours = _DIAGONAL_COLOURS if len(locals_) < 20 * len(hubs) else _DIAGONAL_COLOURS // 8
        apart = np.append(apart, apart.max(initial=-1) + 1 + rng.permutation(len(hubs)) % colours)
        return Structure(globals_, bounded, locals_, hubs, pattern, part, _colour_columns(pattern), apart)
    return None


def _require_memory(links: float) -> None:
    """Refuse from a rough count of the links, since to list them all would itself take minutes."""
    if (needed := _BYTES_PER_LINK * links) > (limit := memory_limit()):
        raise MemoryError(
            f"This model's latents have about {links:.1e} links, which need {needed / 1e9:.1f} GB, "
            f"and this process may use {limit / 1e9:.1f} GB. Use a lower rank, a coarser grid or fewer times."
        )


def local_block(hessian: Hessian, points: np.ndarray, structure: Structure) -> sparse.csr_array:
    """The Hessian among the locals, with exactly the entries of `structure.pattern`."""
    pattern, locals_ = structure.pattern, structure.locals
    rows, columns = pattern.tocoo().coords
    colour = _spread(structure.colour, locals_, hessian.size)
    wanted = (structure.colour[columns], locals_[rows])
    values = hessian.entries(points, colour, np.ones(hessian.size), wanted, structure.part)
    mirrored = values[np.lexsort((rows, columns))]
    return sparse.csr_array(((values + mirrored) / 2, pattern.indices, pattern.indptr), pattern.shape)


def diagonal(hessian: Hessian, points: np.ndarray, structure: Structure) -> np.ndarray:
    """The Hessian's diagonal over `structure.block`: exact where it is sparse, and estimated elsewhere."""
    block, colour, count = structure.block, structure.diagonal_colour, len(structure.locals)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], hessian.size)
    parts: list[tuple[slice, Part]] = [(slice(count), structure.part), (slice(count, None), "whole")]
    values = []
    for at, part in parts:
        own = colour[at] - colour[at].min(initial=colour.max())
        probes = _spread(own, block[at], hessian.size), signs, (own, block[at])
        values.append(hessian.entries(points, *probes, part))
    return signs[block] * np.concatenate(values)


def _spread(colour: np.ndarray, positions: np.ndarray, size: int) -> np.ndarray:
    everywhere = np.full(size, -1)
    everywhere[positions] = colour
    return everywhere


def _count_neighbours(
    hessian: Hessian,
    points: np.ndarray,
    among: np.ndarray,
    part: Part,
    layout: Layout,
    rng: np.random.Generator,
) -> np.ndarray:
    """Roughly how many latents `among` (D,) each is linked to, from how often random subsets hit it."""
    repeats, hits = 6, np.zeros(layout.size)
    shares = np.repeat(0.5 ** np.arange(1, math.log2(among.sum()) + 3), repeats)
    for some in np.array_split(shares, -(-len(shares) // 16)):
        draws = rng.random((len(some), layout.size))
        hits += (hessian.times(points, among * (draws < some[:, None]) * (1 + draws), part) != 0).sum(0)
    counts = among * 2 ** (hits / repeats - 1 / 3)
    # Most sites are alike throughout, and their median is far less noisy.
    for site in layout.split(counts).values():
        typical = np.median(site)
        site[(site > typical / 3.5) & (site < typical * 3.5)] = typical
    return np.where(counts > among.sum() / 3, among.sum(), counts)


def _hubs(neighbours: np.ndarray) -> np.ndarray:
    """Each hub costs one product, and the others together a few more than their most neighbours."""
    descending = np.append(np.sort(neighbours)[::-1], 0)
    count = np.argmin(np.arange(len(descending)) + 1.5 * descending)
    return (neighbours > descending[count]) & (neighbours >= _FEWEST_HUB_NEIGHBOURS)


def _pattern(
    hessian: Hessian, points: np.ndarray, locals_: np.ndarray, part: Part, rng: np.random.Generator
) -> sparse.csr_array:
    """Split blocks of columns until they are single, probing at once those that share no row."""
    size = len(locals_)
    width = _SPLIT ** math.ceil(math.log(max(size, 1), _SPLIT))
    rows, blocks = np.arange(size), np.zeros(size, int)
    seed = rng.uniform(1, 2, hessian.size)
    while width > 1:
        colour = _colour_columns(_ones(rows, blocks, (size, -(-size // width))))
        width //= _SPLIT
        finer = np.arange(_SPLIT * len(colour))
        colour = _SPLIT * colour[finer // _SPLIT] + finer % _SPLIT
        rows, blocks = np.repeat(rows, _SPLIT), (_SPLIT * blocks[:, None] + np.arange(_SPLIT)).ravel()
        of_latent = _spread(colour[np.arange(size) // width], locals_, hessian.size)
        hit = hessian.entries(points, of_latent, seed, (colour[blocks], locals_[rows]), part) != 0
        kept = hit & (blocks * width < size)
        rows, blocks = rows[kept], blocks[kept]
    own = np.arange(size)
    return _ones(np.r_[rows, blocks, own], np.r_[blocks, rows, own], (size, size))


def _ones(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


def _colour_columns(pattern: sparse.csr_array) -> np.ndarray:
    """Greedy colours such that no row has two columns of one colour."""
    by_column = pattern.tocsc()
    rows, ends = by_column.indices.tolist(), by_column.indptr.tolist()
    in_row, colours = [0] * pattern.shape[0], []
    for begin, end in zip(ends, ends[1:], strict=False):
        taken = 0
        for row in rows[begin:end]:
            taken |= in_row[row]
        lowest_free = ~taken & (taken + 1)
        for row in rows[begin:end]:
            in_row[row] |= lowest_free
        colours.append(lowest_free.bit_length() - 1)
    return np.array(colours, int)


def _colour_graph(pattern: sparse.csr_array) -> np.ndarray:
    """Greedy colours such that linked nodes differ."""
    size = pattern.shape[0]
    colours = np.full(size, size)
    for node in range(size):
        near = colours[pattern.indices[pattern.indptr[node] : pattern.indptr[node + 1]]]
        colours[node] = np.bincount(np.minimum(near, len(near) + 1), minlength=len(near) + 1).argmin()
    return colours
