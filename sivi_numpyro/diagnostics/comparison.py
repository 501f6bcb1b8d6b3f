"""Set the posteriors of several methods against a reference."""

import html
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.diagnostics.chains import MIN_DRAWS_PER_CHAIN
from sivi_numpyro.diagnostics.distances import MEAN_TOLERANCE, Marginals, distances
from sivi_numpyro.diagnostics.draws import aligned_tables, draws_of

_SAMPLERS = ("nuts", "hmc", "mh")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` found. Print it, or end a notebook cell with it.

    Attributes:
        reference: The name of the fit that the others were set against.
        methods: One row per fit: its `verdict`, the worst of each measure, `seconds` and `speed_up`.
        parameters: One row per fit and scalar parameter: each measure beside its Monte Carlo noise.
        verdict: The findings in a few sentences.
    """

    reference: str
    methods: pd.DataFrame
    parameters: pd.DataFrame
    verdict: str

    def __repr__(self) -> str:
        return f"{self.verdict}\n\n{self.methods.to_string(float_format=_rounded, na_rep='-')}"

    def _repr_html_(self) -> str:
        paragraphs = "".join(f"<p>{html.escape(line)}</p>" for line in self.verdict.splitlines())
        return paragraphs + self.methods.to_html(float_format=_rounded, na_rep="-")


def compare(
    fits: Mapping[str, Any], *, reference: str | None = None, sites: Iterable[str] | None = None
) -> Comparison:
    """Check whether fits of one model have the same marginal posteriors.

    A fit "differs" if, beyond Monte Carlo error, some mean is off by more than 0.1 reference sd, some 95%
    interval's width by more than 10%, or some Kolmogorov-Smirnov distance exceeds 0.05. Otherwise it
    "agrees", or is "inconclusive" if the draws are too few to tell or the reference has problems of its own.

    Args:
        fits: {name: a `Posterior`, or draws {site: (S, ...)}}.
        reference: The name of the fit taken as true; by default NUTS, HMC or MH, or else the last.
        sites: The sites to compare; by default those that all fits have.
    """
    tables = aligned_tables(fits, sites)
    if len(fits) < 2:
        raise ValueError("compare needs at least two fits.")
    reference = _default_reference(fits) if reference is None else reference
    if reference not in fits:
        raise ValueError(f"reference must be one of {list(fits)}; got {reference!r}.")
    marginals = {name: _marginals(name, fits[name], table) for name, table in tables.items()}
    measures = {
        name: distances(marginals[name], marginals[reference]).set_axis(tables[name].columns)
        for name in fits
        if name != reference
    }

    rows: dict[str, dict[str, Any]] = {}
    lines = []
    for name, table in measures.items():
        verdict, sentence = _judge(table, reference, not getattr(fits[reference], "problems", ()))
        lines.append(f"{name} {sentence}")
        rows[name] = {
            "verdict": verdict,
            "mean_error": table["mean_error"].abs().max(),
            "narrowest": table["width_ratio"].min(),
            "widest": table["width_ratio"].max(),
            "ks": table["ks"].max(),
        }
    methods = pd.DataFrame.from_dict({**rows, reference: {"verdict": "reference"}}, orient="index")
    methods["min_ess"] = [int(marginals[name].effective_size.min()) for name in methods.index]
    methods["seconds"] = [getattr(fits[name], "seconds", math.nan) for name in methods.index]
    methods["speed_up"] = methods["seconds"][reference] / methods["seconds"]

    lines += [
        f"Problem in {name}: {text}" for name, fit in fits.items() for text in getattr(fit, "problems", ())
    ]
    site_sets = [set(draws_of(name, fit)) for name, fit in fits.items()]
    if sites is None and (unshared := set.union(*site_sets) - set.intersection(*site_sets)):
        lines.append(f"Not compared, as some fits lack them: {', '.join(sorted(unshared))}.")
    return Comparison(reference, methods, pd.concat(measures, names=["method"]), "\n".join(lines))


def _default_reference(fits: Mapping[str, Any]) -> str:
    for sampler in _SAMPLERS:
        for name, fit in fits.items():
            if getattr(fit, "method", str(name).lower()) == sampler:
                return name
    return list(fits)[-1]


def _marginals(name: str, fit: Any, table: pd.DataFrame) -> Marginals:
    num_chains = getattr(fit, "num_chains", 1)
    if len(table) < MIN_DRAWS_PER_CHAIN * num_chains:
        raise ValueError(f"{name!r} has {len(table)} draws, which is too few to compare.")
    return Marginals.of(table.to_numpy(), num_chains)


def _judge(table: pd.DataFrame, reference: str, reference_is_sound: bool) -> tuple[str, str]:
    """The verdict on one fit, and the sentence that follows its name."""
    if table["differs"].any():
        name = table.loc[table["differs"], "ks"].idxmax()
        worst = table.loc[name]
        return "differs", (
            f"differs from {reference} on {table['differs'].sum()} of {len(table)} parameters. "
            f"The furthest is {name}: mean off by {worst['mean_error']:+.2f} sd, "
            f"interval {worst['width_ratio']:.2f} times as wide."
        )
    alike = f"shows no difference from {reference}, but"
    if table["mean_noise"].max() > MEAN_TOLERANCE:
        return "inconclusive", f"{alike} the effective draws are too few to tell."
    if not reference_is_sound:
        return "inconclusive", f"{alike} {reference} has problems of its own."
    return "agrees", f"agrees with {reference} on {len(table)} of {len(table)} parameters."


def _rounded(value: float) -> str:
    return f"{value:.3f}" if np.abs(value) < 10 else f"{value:.1f}"
