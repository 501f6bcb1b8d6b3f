"""Refuse a problem that cannot fit in memory, before any of it is allocated."""

import math

import jax
import numpy as np

from sivi_numpyro.gaussian.warm_start import MAX_DENSE
from sivi_numpyro.machine import memory_limit
from sivi_numpyro.target.density import Target
from sivi_numpyro.validation import float_dtype


def require_memory(target: Target, num_draws: int) -> None:
    """Raise a MemoryError that gives the estimated size and the remedy for its largest part."""
    itemsize, size = float_dtype().itemsize, target.size
    data = sum(math.prod(np.shape(x)) for x in target.density.operands) / jax.process_count()
    stored = {name: math.prod(shape) for name, shape in target.outputs.output_shapes().items()}
    largest = max(stored, key=stored.__getitem__)
    chunked = target.rows is not None and target.rows.table is not None
    needs = {
        "use fewer rows or a lower rank": itemsize * data,
        f"lower `num_draws`, or drop or shrink the site '{largest}'": itemsize
        * num_draws
        * (2 * sum(stored.values()) + 3 * size),
        "use fewer latents (a lower rank)": 200 * min(size, MAX_DENSE) ** 2,
        "read the rows through `numpyro.subsample`": 0
        if chunked
        else (100 if target.rows is None else 20) * itemsize * target.density.widest(),
    }
    if (total := sum(needs.values())) > (limit := memory_limit()):
        raise MemoryError(
            f"This fit needs about {total / 1e9:.1f} GB, and this process may use {limit / 1e9:.1f} GB. "
            f"To make it smaller, {max(needs, key=needs.__getitem__)}."
        )
