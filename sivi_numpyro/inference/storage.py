"""A saved `Posterior`: one NetCDF file of plain arrays and JSON. Reading it runs no code.

The group `posterior` shows the draws as ArviZ lays them out. The group `sivi_numpyro_posterior` has the
attribute `format_version`, the other arrays, and everything else as JSON in the variable `description`, where
an array stands as its path in the file. The model, its data and the guide are code or the user's own, and are
not kept.
"""

import json
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NoReturn

import numpy as np

from sivi_numpyro.files import PathLike, atomic_path

FORMAT_VERSION = 1
GROUP = "sivi_numpyro_posterior"
# A small compressed file can claim an array of any size.
MAX_BYTES = 2**34

_PLAIN = ("method", "num_chains", "seconds", "converged", "problems", "diagnostics", "stages")
_ARRAYS = ("draws", "sample_stats", "losses", "params")


def no_model(*args: Any, **kwargs: Any) -> NoReturn:
    """Stands for the model of a loaded posterior."""
    raise ValueError(
        "A saved posterior holds no code, so it needs its model again. Give it with "
        "`dataclasses.replace(posterior, model=model, args=args, kwargs=kwargs)`."
    )


def write(path: PathLike, posterior: Any) -> None:
    """Write a `Posterior` to `path`, which is either replaced whole or left as it was."""
    import xarray

    arrays: dict[str, Any] = {}

    def store(array: np.ndarray) -> str:
        name = f"array_{len(arrays)}"
        arrays[name] = [f"{name}_{axis}" for axis in range(array.ndim)], array
        return f"{GROUP}/{name}"

    shown, chains = dict[str, Any](), posterior.num_chains

    def show(name: str, array: np.ndarray) -> str:
        # Chains of unequal length, and names that NetCDF or ArviZ cannot take, stay out of ArviZ's group.
        if len(array) % chains or not re.fullmatch(r"(?!(chain|draw)$|.*_dim_)\w[\w.+-]*", name, re.ASCII):
            return store(array)
        axes = ["chain", "draw", *(f"{name}_dim_{axis}" for axis in range(array.ndim - 1))]
        shown[name] = axes, array.reshape(chains, len(array) // chains, *array.shape[1:])
        return f"posterior/{name}"

    description = {name: getattr(posterior, name) for name in _PLAIN}
    draws = [[name, _flatten(values, partial(show, name))] for name, values in posterior.draws.items()]
    description["draws"] = {"dict": draws}
    description |= {name: _flatten(getattr(posterior, name), store) for name in _ARRAYS[1:]}
    text = json.dumps(description, default=lambda number: number.item()).encode()
    arrays["description"] = ["byte"], np.frombuffer(text, np.uint8)
    groups = {
        "posterior": xarray.Dataset(shown),
        GROUP: xarray.Dataset(arrays, attrs={"format_version": FORMAT_VERSION}),
    }
    # Checksums turn a damaged byte into an error instead of a wrong draw.
    encoding = {
        f"/{name}": {key: {"fletcher32": True} for key, array in group.data_vars.items() if array.size}
        for name, group in groups.items()
    }
    # HDF5 handles a full disk badly, so the file is built in memory and written by Python.
    content = xarray.DataTree.from_dict(groups).to_netcdf(engine="h5netcdf", encoding=encoding)
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def read(file: Any) -> dict[str, Any]:
    """The fields of the `Posterior` in an open `h5py.File` that has `GROUP`.

    Raises:
        ValueError: If the file is newer, or contradicts itself. Other damage raises what h5py does.
    """
    version = int(np.ravel(file[GROUP].attrs["format_version"])[0])
    if version != FORMAT_VERSION:
        raise ValueError(
            f"it has format version {version}, and this release reads posteriors up to {FORMAT_VERSION}; "
            "upgrade sivi-numpyro to read newer files"
        )

    def array(name: str) -> np.ndarray:
        stored = file[name]
        if stored.file != file or stored.external or stored.is_virtual or stored.dtype.kind not in "fiu":
            raise ValueError(f"it is damaged: {name} is not an array of numbers held in the file")
        if stored.nbytes > MAX_BYTES:
            raise ValueError(f"{name} is larger than the limit of {MAX_BYTES >> 30} GB")
        return stored[...]

    description = json.loads(array(f"{GROUP}/description").tobytes())
    fields = {name: description[name] for name in _PLAIN}
    fields |= {name: tuple(fields[name]) for name in ("problems", "stages")}
    fields |= {name: _rebuild(description[name], array) for name in _ARRAYS}
    if len({len(values) for name in ("draws", "sample_stats") for values in fields[name].values()}) != 1:
        raise ValueError("it is damaged: its variables have different numbers of draws")
    return fields | {"model": no_model}


def _flatten(tree: Any, store: Callable[[np.ndarray], str]) -> Any:
    """Nested dictionaries, lists and tuples of arrays, as JSON values."""
    if tree is None:
        return None
    if isinstance(tree, Mapping):
        return {"dict": [[key, _flatten(item, store)] for key, item in tree.items()]}
    if isinstance(tree, list | tuple):
        return {"list" if isinstance(tree, list) else "tuple": [_flatten(item, store) for item in tree]}
    array = np.asarray(tree)
    if array.dtype.kind not in "fiubc":
        raise TypeError(
            f"cannot save a {type(tree).__name__} of {array.dtype}: only arrays of numbers are kept"
        )
    # NetCDF has neither booleans nor complex numbers, and HDF5 no checksum for a scalar.
    plain: Any = np.ascontiguousarray(array[..., None] if array.dtype.kind == "c" else array)
    plain = plain.view({"b": np.uint8, "c": plain.real.dtype}.get(array.dtype.kind, array.dtype))
    return {"path": store(plain), "dtype": array.dtype.name, "shape": array.shape}


def _rebuild(plain: Any, array: Callable[[str], np.ndarray]) -> Any:
    """The inverse of `_flatten`."""
    match plain:
        case None:
            return None
        case {"dict": pairs}:
            return {key: _rebuild(item, array) for key, item in pairs}
        case {"list": items}:
            return [_rebuild(item, array) for item in items]
        case {"tuple": items}:
            return tuple(_rebuild(item, array) for item in items)
    return array(plain["path"]).view(plain["dtype"]).reshape(plain["shape"])
