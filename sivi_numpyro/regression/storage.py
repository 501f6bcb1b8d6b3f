"""Saved fits: one NetCDF file of plain arrays and JSON.

The group `posterior` holds the draws as ArviZ lays them out. The group `sivi_numpyro` holds the other arrays,
and everything else as JSON in the variable `description`. Since version 2 that JSON has the fields of each
`Predictor`, and of the dataclasses within it, by name; an array stands there as its path in the file. Every
setting that prediction depends on is written out, so no default of a later release can change a saved fit.
"""

import json
import re
from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from sivi_numpyro.diagnostics.inference_data import to_datasets
from sivi_numpyro.files import PathLike, atomic_path
from sivi_numpyro.regression.predicting.predictor import Predictor
from sivi_numpyro.regression.reading import Reading
from sivi_numpyro.terms.effect import EFFECTS, Effect

FORMAT_VERSION = 4
GROUP = "sivi_numpyro"


def layout(predictors: Sequence[Predictor]) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The draws by their names in ArviZ, and the `dims` and `coords` of their axes."""
    draws, dims = {}, {}
    coords: dict[str, Any] = {}
    for predictor in predictors:
        prefix = re.sub(r"\W+", "_", f"{predictor.part}_") if predictor.part else ""
        for one in predictor.quantities():
            if (name := prefix + one.variable) in draws:
                raise ValueError(f"two terms call their draws {one.variable!r}")
            draws[name], dims[name] = one.values, [prefix + axis for axis in one.axes]
            for axis, labels in one.axes.items():
                if labels is not None:
                    coords[prefix + axis] = np.array(labels, str)
    return draws, {"dims": dims, "coords": coords}


def write(
    path: PathLike,
    spec: dict[str, Any],
    about: dict[str, Any],
    predictors: Sequence[Predictor],
    readings: dict[str, Reading],
) -> None:
    """Write a fit to `path`, which is either replaced whole or left as it was."""
    import xarray

    draws, axes = layout(predictors)
    arrays: dict[str, Any] = {}
    # ArviZ's group cuts chains of unequal length short, so it holds the only copy where they are equal.
    whole = {name: values for name, values in draws.items() if len(values) % about["num_chains"] == 0}
    paths = {id(values): f"posterior/{name}" for name, values in whole.items()}

    def store(array: np.ndarray) -> str:
        if id(array) not in paths:
            name = f"array_{len(arrays)}"
            values = array.astype(np.uint8) if array.dtype == bool else array
            arrays[name] = [f"{name}_{axis}" for axis in range(array.ndim)], values
            paths[id(array)] = f"{GROUP}/{name}"
        return paths[id(array)]

    description = {"spec": spec, "fit": about, "predictors": _flatten(list(predictors), store)}
    description["readings"] = {source: _flatten(one, store) for source, one in readings.items()}
    text = json.dumps(description, default=lambda number: number.item()).encode()
    groups = to_datasets(draws, num_chains=about["num_chains"], **axes)
    variables = arrays | {"description": (["byte"], np.frombuffer(text, np.uint8))}
    groups[GROUP] = xarray.Dataset(variables, attrs={"format_version": FORMAT_VERSION})
    # Checksums turn a damaged byte into an error instead of a wrong prediction.
    encoding = {
        f"/{name}": {
            key: {"fletcher32": True} for key, array in group.data_vars.items() if array.size and array.ndim
        }
        for name, group in groups.items()
    }
    # HDF5 handles a full disk badly, so the file is built in memory and written by Python.
    content = xarray.DataTree.from_dict(groups).to_netcdf(engine="h5netcdf", encoding=encoding)
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def read_predictors(description: dict[str, Any], array: Callable[[str], np.ndarray]) -> list[Predictor]:
    """The predictors of a file of version 3 or 4, which differ in their models and not in their layout.

    `array` reads an array from its path.
    """
    plain = [one | {"effects": list(map(_merged, one["effects"]))} for one in description["predictors"]]
    return _rebuild(list[Predictor], plain, array)


def read_readings(description: dict[str, Any], array: Callable[[str], np.ndarray]) -> dict[str, Reading]:
    """How each source's response was read. Files before version 4 do not say."""
    return {source: _rebuild(Reading, one, array) for source, one in description.get("readings", {}).items()}


def from_plain(value: Any) -> Any:
    """The inverse of `_to_plain`."""
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.array(value["array"], dtype=np.float64)
    return {key: from_plain(item) for key, item in value["pairs"]}


def _merged(effect: dict[str, Any]) -> dict[str, Any]:
    """Earlier files have two kinds of groups and two of areas, each of which is now one."""
    if effect["kind"] in ("groups", "slopes"):
        return {"scalars": [effect.get("sd")]} | effect | {"kind": "groups"}
    if effect["kind"] == "areas in time":
        return effect | {"kind": "areas", "area": effect["graph"]["area"]}
    return {"states": effect.get("effects")} | effect if effect["kind"] == "areas" else effect


def _to_plain(value: Any) -> Any:
    """A mapping and what it holds as JSON values. It becomes a list of pairs, since keys may be numbers."""
    if isinstance(value, dict):
        return {"pairs": [[key, _to_plain(item)] for key, item in value.items()]}
    return {"array": value.tolist()} if isinstance(value, np.ndarray) else value


def _flatten(value: Any, store: Callable[[np.ndarray], str]) -> Any:
    if is_dataclass(value):
        plain = {one.name: _flatten(getattr(value, one.name), store) for one in fields(value)}
        return plain | {"kind": value.kind} if isinstance(value, Effect) else plain
    if isinstance(value, list):
        return [_flatten(item, store) for item in value]
    return store(value) if isinstance(value, np.ndarray) else _to_plain(value)


def _rebuild(kind: Any, plain: Any, array: Callable[[str], np.ndarray]) -> Any:
    """The inverse of `_flatten`. Annotations say which class to make; the file can only choose an effect."""
    if plain is None:
        return None
    kind = get_args(kind)[0] if get_origin(kind) is UnionType else kind
    if get_origin(kind) is list:
        return [_rebuild(get_args(kind)[0], item, array) for item in plain]
    if kind is Effect and (kind := EFFECTS.get(plain["kind"])) is None:
        raise ValueError(
            f"it has a term of the unknown kind {plain['kind']!r}; import its module, or upgrade"
        )
    if isinstance(kind, type) and is_dataclass(kind):
        hints = get_type_hints(kind)
        return kind(
            **{f.name: _rebuild(hints[f.name], plain[f.name], array) for f in fields(kind) if f.name in plain}
        )
    return array(plain) if kind is np.ndarray else from_plain(plain)
