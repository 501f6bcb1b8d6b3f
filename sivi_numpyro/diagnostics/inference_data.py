"""Conversion of plain draws to ArviZ.

The groups are built with xarray: `arviz.from_dict` reads its arguments differently in 0.x and 1.x.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sivi_numpyro.diagnostics.chains import split_by_chain

if TYPE_CHECKING:
    import xarray

Arrays = Mapping[str, ArrayLike]
_SAMPLE_AXES = ("chain", "draw")


def to_arviz(draws: Arrays, **options: Any) -> Any:
    """The groups of `to_datasets` as an `InferenceData` (ArviZ 0.x) or an `xarray.DataTree` (ArviZ 1.x)."""
    import arviz
    import xarray

    groups = to_datasets(draws, **options)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(attrs=None, warn_on_custom_groups=False, **groups)
    return xarray.DataTree.from_dict(groups)


def to_datasets(
    draws: Arrays,
    *,
    num_chains: int = 1,
    dims: Mapping[str, Sequence[str]] | None = None,
    coords: Mapping[str, Any] | None = None,
    observed_data: Arrays | None = None,
    sample_stats: Arrays | None = None,
    losses: ArrayLike | None = None,
    posterior_predictive: Arrays | None = None,
    log_likelihood: Arrays | None = None,
    attrs: Mapping[str, Any] | None = None,
) -> dict[str, "xarray.Dataset"]:
    """Lay arrays out as ArviZ's groups, leaving out the empty ones.

    Args:
        draws, sample_stats, posterior_predictive, log_likelihood: {name: (S, ...)}, chain after chain.
        dims: {site: names of its axes after the draws}.
        coords: {axis name: labels}.
        observed_data: {site: its data}.
        losses: (steps,), stored as `loss` in a group named `optimization`.
        attrs: Stored on the `posterior` group.
    """
    import xarray

    dims = {name: [axes] if isinstance(axes, str) else list(axes) for name, axes in (dims or {}).items()}
    coords, terms = coords or {}, log_likelihood or {}
    # A factor of one number is a penalty. Beside rows of data it would make `az.loo` ask which is meant.
    by_row = {name: x for name, x in terms.items() if np.ndim(x) > 1 or name in (observed_data or ())}

    def dataset(arrays: Arrays, *, sampled: bool = True, pointwise: bool = False) -> xarray.Dataset:
        variables = {}
        for name, array in arrays.items():
            values = split_by_chain(np.asarray(array), num_chains) if sampled else np.atleast_1d(array)
            leading = _SAMPLE_AXES if sampled else ()
            ndim = values.ndim - len(leading)
            axes = dims.get(name) or [f"{name}_dim_{axis}" for axis in range(ndim)]
            if pointwise:
                axes = _kept_axes(name, axes, np.shape((observed_data or {}).get(name, 0)), values.shape[2:])
            if len(axes) != ndim:
                raise ValueError(f"dims gives {name!r} the axes {axes}, but it has {ndim}.")
            variables[name] = ([*leading, *axes], values)
        group = xarray.Dataset(variables)
        return group.assign_coords(
            {axis: _labels(str(axis), size, coords) for axis, size in group.sizes.items()}
        )

    groups = {
        "posterior": dataset(draws).assign_attrs(inference_library="sivi_numpyro", **(attrs or {})),
        "observed_data": dataset(observed_data or {}, sampled=False),
        "sample_stats": dataset(sample_stats or {}),
        "posterior_predictive": dataset(posterior_predictive or {}),
        "log_likelihood": dataset(by_row or terms, pointwise=True),
    }
    unknown = set(coords).difference(*(group.dims for group in groups.values()), *dims.values())
    if unknown:
        raise ValueError(f"coords labels {sorted(unknown)}, but no site has such an axis. Name it in dims.")
    if losses is not None:
        trace = np.asarray(losses)
        groups["optimization"] = xarray.Dataset({"loss": ("step", trace)}, {"step": np.arange(len(trace))})
    return {name: group for name, group in groups.items() if group.data_vars}


def _kept_axes(name: str, axes: list[str], of_data: tuple[int, ...], shape: tuple[int, ...]) -> list[str]:
    """The axes of a site that its log-likelihood keeps.

    It has summed over the event axes, which come last, and over any rows that share a discrete latent.
    """
    if len(of_data) != len(axes) or of_data[: len(shape)] == shape:
        return axes[: len(shape)]
    unique = {size: axis for axis, size in zip(axes, of_data, strict=True) if of_data.count(size) == 1}
    return [unique.get(size, f"{name}_unit_{axis}") for axis, size in enumerate(shape)]


def _labels(axis: str, size: int, coords: Mapping[str, Any]) -> np.ndarray:
    labels = np.asarray(coords[axis]) if axis in coords else np.arange(size)
    if labels.shape != (size,):
        raise ValueError(f"coords[{axis!r}] has shape {labels.shape}, but that axis has length {size}.")
    return labels
