"""Draws of many sites laid out as one table, and its summary."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sivi_numpyro.diagnostics import chains
from sivi_numpyro.validation import require_level

# 400 MB in float64, which sorting and ranking copy several times.
MAX_COMPARED_VALUES = 50_000_000


def draws_table(draws: Mapping[str, ArrayLike], sites: Iterable[str] | None = None) -> pd.DataFrame:
    """One row per draw and one float64 column per scalar, named like `beta[0]`, from {site: (S, ...)}."""
    names = list(draws) if sites is None else [sites] if isinstance(sites, str) else list(sites)
    if not names:
        raise ValueError("There are no sites to work on.")
    labels: list[str] = []
    blocks: list[np.ndarray] = []
    for name in names:
        if name not in draws:
            raise ValueError(f"There is no site {name!r}; the sites are {', '.join(draws)}.")
        values = np.asarray(draws[name], dtype=float)
        if values.ndim == 0 or len(values) == 0 or (blocks and len(values) != len(blocks[0])):
            raise ValueError(
                f"Site {name!r} has shape {values.shape}; every site needs the same number of draws "
                "on its first axis."
            )
        labels += [f"{name}{list(index)}" if index else name for index in np.ndindex(values.shape[1:])]
        blocks.append(values.reshape(len(values), -1))
    return pd.DataFrame(np.hstack(blocks), columns=pd.Index(labels, name="parameter"))


def draws_of(name: str, fit: Any) -> Mapping[str, ArrayLike]:
    """The draws of a posterior, or plain draws as they are."""
    draws = getattr(fit, "draws", fit)
    if not isinstance(draws, Mapping):
        raise TypeError(f"{name!r} must be a Posterior or a dict of draws; got {type(fit).__name__}.")
    return draws


def aligned_tables(fits: Mapping[str, Any], sites: Iterable[str] | None = None) -> dict[str, pd.DataFrame]:
    """A table of finite draws for each fit, all with the same columns: by default, of the shared sites."""
    if not isinstance(fits, Mapping) or not fits:
        raise TypeError('fits must be a dict of named fits, such as {"sivi": sivi, "nuts": nuts}.')
    draws = {name: draws_of(name, fit) for name, fit in fits.items()}
    if sites is None:
        sites = [
            site for site in next(iter(draws.values())) if all(site in other for other in draws.values())
        ]
        if not sites:
            raise ValueError("The fits have no site in common.")
    sites = [sites] if isinstance(sites, str) else list(sites)
    tables = {}
    for name in draws:
        size = sum(np.size(draws[name][site]) for site in sites if site in draws[name])
        if size > MAX_COMPARED_VALUES:
            raise ValueError(
                f"{name!r} has {size:,} values in {', '.join(sites)}, and at most {MAX_COMPARED_VALUES:,} "
                "can be compared. Name the sites that matter."
            )
        try:
            tables[name] = table = draws_table(draws[name], sites)
        except ValueError as error:
            raise ValueError(f"In {name!r}: {error}") from None
        finite = np.isfinite(table.to_numpy()).all(axis=0)
        if not finite.all():
            raise ValueError(f"In {name!r}: draws of {table.columns[finite.argmin()]} are not all finite.")
    for site in sites:
        shapes = {name: np.shape(values[site])[1:] for name, values in draws.items()}
        if len(set(shapes.values())) > 1:
            raise ValueError(f"Site {site!r} has different shapes in different fits: {shapes}.")
    return tables


def interval(values: np.ndarray, level: float) -> np.ndarray:
    """The ends (2, ...) of the equal-tailed interval of draws (S, ...)."""
    require_level(level)
    return np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)


def summarise(table: pd.DataFrame, *, level: float = 0.95, num_chains: int | None = None) -> pd.DataFrame:
    """Mean, sd and interval of each column; with `num_chains`, the Markov chain diagnostics too."""
    values = table.to_numpy()
    lower, upper = interval(values, level)
    columns = {"mean": values.mean(axis=0), "sd": table.std().to_numpy(), "lower": lower, "upper": upper}
    if num_chains is not None:
        by_chain = chains.split_by_chain(values, num_chains)
        # Ranks and transforms take many times the memory of the draws, so work on a few columns at a time.
        blocks = np.array_split(by_chain, 1 + values.shape[1] // 256, axis=2)
        measures = {"mcse": chains.batch_means_error, "ess": chains.effective_size, "r_hat": chains.r_hat}
        for name, measure in measures.items():
            columns[name] = np.concatenate([measure(block) for block in blocks])
    return pd.DataFrame(columns, index=table.columns)
