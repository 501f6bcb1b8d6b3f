"""The latent sites that have no density on a space of real numbers, and what to write in their place."""

from collections.abc import Iterator
from typing import Any

import jax
import numpyro.distributions as dist
from numpyro.distributions import biject_to, constraints


def refusal(site: dict[str, Any]) -> str | None:
    """Why a latent site cannot be fitted, or None if it can."""
    name, fn = site["name"], site["fn"]
    if fn.support.is_discrete:
        return (
            f"The latent site '{name}' is discrete, and only continuous latents can be fitted. "
            "Have it summed out by `infer={'enumerate': 'parallel'}`, which needs a finite support, or pass "
            "its data if it is observed."
        )
    if any(isinstance(part, dist.Delta | dist.HurdleProbs | dist.HurdleLogits) for part in _parts(fn)):
        return (
            f"The latent site '{name}' has a point mass, and so no density. Write a fixed value as "
            f"`numpyro.deterministic('{name}', value)`, and a spike and slab as a continuous site times a "
            "Bernoulli one with `infer={'enumerate': 'parallel'}`."
        )
    if isinstance(elementwise(fn.support), type(constraints.sphere)):
        return (
            f"The latent site '{name}' lies on a sphere, which no flat space covers. Give it a "
            "`ProjectedNormal` prior, and wrap the model in "
            f"`numpyro.handlers.reparam(model, {{'{name}': ProjectedNormalReparam()}})`."
        )
    try:
        biject_to(fn.support)
    except NotImplementedError:
        return (
            f"NumPyro has no map from real numbers onto {fn.support}, the support of the latent '{name}'. "
            "Sample real numbers and compute it from them, or add a map with `biject_to.register`."
        )
    return None


def elementwise(support: Any) -> Any:
    """A support without the wrappers that only group its elements into events."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def _parts(fn: dist.Distribution) -> Iterator[dist.Distribution]:
    """A distribution, and all those that it expands, masks, transforms or mixes."""
    yield fn
    for inner in jax.tree.leaves(
        fn, is_leaf=lambda part: part is not fn and isinstance(part, dist.Distribution)
    ):
        if isinstance(inner, dist.Distribution):
            yield from _parts(inner)
