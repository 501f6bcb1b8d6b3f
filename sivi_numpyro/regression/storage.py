"""Saved fits: one NetCDF file of plain arrays and JSON.

Version 1 has two groups. `posterior` holds `Predictor.draws` as ArviZ lays draws out. `sivi_numpyro` holds
the arrays of the field, and everything else as JSON in the variable `description`. Every setting that
prediction depends on is written out, so no default of a later release can change a saved fit.
"""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from sivi_numpyro.diagnostics.inference_data import to_datasets
from sivi_numpyro.families.table import get_family
from sivi_numpyro.files import PathLike, atomic_path
from sivi_numpyro.regression.coordinates import Coordinates
from sivi_numpyro.regression.design import Design
from sivi_numpyro.regression.field import Kriging
from sivi_numpyro.regression.fitted import FittedGLMM
from sivi_numpyro.regression.formula_check import check_formula
from sivi_numpyro.regression.inputs import Encoding
from sivi_numpyro.regression.prediction import FittedField, Predictor
from sivi_numpyro.regression.spec import SpatialGLMM

FORMAT_VERSION = 1
MAX_BYTES = 2**32

_GROUP = "sivi_numpyro"
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def save(fitted: FittedGLMM, path: PathLike) -> None:
    """Write `fitted` to `path`, which is either replaced whole or left as it was."""
    import xarray

    predictor, field = fitted.predictor, fitted.predictor.field
    _check_formulas(predictor.encoding)
    description = {
        "spec": asdict(fitted.spec),
        "fit": {
            name: getattr(fitted, name) for name in ("num_rows", "num_chains", "method", "problems", "notes")
        },
        "encoding": asdict(predictor.encoding),
        "terms": predictor.terms,
        "group_levels": predictor.group_levels,
        "draws": list(predictor.draws),
        "kriging": {"range": field.kriging.range, "smoothness": field.kriging.smoothness},
        "field": {"extent": field.extent, "training_share": field.training_share},
    }
    text = json.dumps(description, default=lambda number: number.item()).encode()
    groups = to_datasets(predictor.draws, **fitted._layout())
    groups[_GROUP] = xarray.Dataset(
        {
            "landmarks": (("landmark", "axis"), field.kriging.landmarks),
            "projection": (("landmark", "basis_function"), field.kriging.projection),
            "centre": ("axis", field.centre),
            "description": ("byte", np.frombuffer(text, np.uint8)),
        },
        attrs={"format_version": FORMAT_VERSION},
    )
    # Checksums turn a damaged byte into an error instead of a wrong prediction.
    encoding = {
        f"/{name}": {key: {"fletcher32": True} for key, array in group.data_vars.items() if array.size}
        for name, group in groups.items()
    }
    # HDF5 handles a full disk badly, so the file is built in memory and written by Python.
    content = xarray.DataTree.from_dict(groups).to_netcdf(engine="h5netcdf", encoding=encoding)
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def load(path: PathLike) -> FittedGLMM:
    """Read a fit written by `FittedGLMM.save`. Nothing in the file is run.

    Raises:
        ValueError: If the file is not a saved fit, is damaged, or comes from a newer release.
    """
    import h5py

    with Path(path).open("rb") as stream:
        if not _HDF5_SIGNATURE.startswith(stream.read(len(_HDF5_SIGNATURE))):
            raise ValueError(f"cannot load {path}: it is not a NetCDF file written by save")
        try:
            with h5py.File(stream, "r") as file:
                return _read(file)
        except (
            OSError,
            RuntimeError,
            KeyError,
            TypeError,
            AttributeError,
            IndexError,
            OverflowError,
        ) as error:
            reason = " ".join(str(error).split())
            raise ValueError(f"cannot load {path}: it is truncated or damaged ({reason})") from None
        except ValueError as error:
            raise ValueError(f"cannot load {path}: {error}") from None


def _read(file: Any) -> FittedGLMM:
    if _GROUP not in file:
        raise ValueError("it is a NetCDF file, but not a fit saved by sivi_numpyro")
    version = int(np.ravel(file[_GROUP].attrs["format_version"])[0])
    if version != FORMAT_VERSION:
        raise ValueError(
            f"it has format version {version}, and this release reads version {FORMAT_VERSION}; "
            "upgrade sivi-numpyro to read newer files"
        )
    description = json.loads(_array(file, f"{_GROUP}/description").tobytes())
    spec, stored = SpatialGLMM(**description["spec"]), description["encoding"]
    encoding = Encoding(
        Design(**stored["covariates"]),
        stored["offset"] and Design(**stored["offset"]),
        Coordinates(**stored["coordinates"]),
        stored["trials"],
    )
    _check_formulas(encoding)
    landmarks, projection, centre = (
        _array(file, f"{_GROUP}/{n}") for n in ("landmarks", "projection", "centre")
    )
    field = FittedField(
        Kriging(landmarks, projection, **description["kriging"]), centre, **description["field"]
    )
    draws = {name: np.concatenate(_array(file, f"posterior/{name}")) for name in description["draws"]}
    predictor = Predictor(
        get_family(spec.family), encoding, description["terms"], description["group_levels"], field, draws
    )
    _check_shapes(predictor)
    about = description["fit"] | {name: tuple(description["fit"][name]) for name in ("problems", "notes")}
    return FittedGLMM(spec=spec, predictor=predictor, **about)


def _array(file: Any, name: str) -> np.ndarray:
    stored = file[name]
    if stored.external or stored.is_virtual or stored.dtype.kind not in "fu":
        raise ValueError(f"it is damaged: {name} is not an array of numbers held in the file")
    if stored.nbytes > MAX_BYTES:
        raise ValueError(f"{name} is larger than the limit of {MAX_BYTES >> 30} GB")
    values = stored[...]
    if not np.isfinite(values).all():
        raise ValueError(f"it is damaged: {name} is not finite")
    return values


def _check_formulas(encoding: Encoding) -> None:
    for design in filter(None, (encoding.covariates, encoding.offset)):
        check_formula(design.terms, None)


def _check_shapes(predictor: Predictor) -> None:
    kriging, count = predictor.field.kriging, predictor.num_draws
    scalars = ["range", "field_sd", *(p.label for p in predictor.family.parameters.values())]
    expected: dict[str, tuple[int, ...]] = dict.fromkeys(scalars, (count,))
    expected |= {"beta": (count, len(predictor.terms)), "field_weight": (count, kriging.projection.shape[1])}
    for k, levels in enumerate(predictor.group_levels.values()):
        expected |= {f"group_sd_{k}": (count,), f"group_effect_{k}": (count, len(levels))}
    for name, shape in expected.items():
        if predictor.draws[name].shape != shape:
            raise ValueError(f"it is damaged: {name} has shape {predictor.draws[name].shape}, not {shape}")
