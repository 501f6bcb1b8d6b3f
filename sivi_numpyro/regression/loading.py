"""Opening a saved fit of any format version. Nothing in the file is run."""

import json
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sivi_numpyro.files import PathLike
from sivi_numpyro.inference import storage as posterior_storage
from sivi_numpyro.inference.posterior import Posterior
from sivi_numpyro.regression import storage
from sivi_numpyro.regression.earlier_formats import version_1, version_2
from sivi_numpyro.regression.fitted import FittedGLMM
from sivi_numpyro.regression.spec import SpatialGLMM

# A small file can declare an array of any size.
MAX_BYTES = 2**32

_READERS = {
    1: version_1.read_predictors,
    2: version_2.read_predictors,
    3: storage.read_predictors,
    storage.FORMAT_VERSION: storage.read_predictors,
}
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_DAMAGE = (OSError, RuntimeError, LookupError, TypeError, AttributeError, OverflowError, StopIteration)


def load(path: PathLike) -> Any:
    """Read the `FittedGLMM` or the `Posterior` that its `save` wrote. Nothing in the file is run.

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
        except _DAMAGE as error:
            reason = " ".join(str(error).split())
            raise ValueError(f"cannot load {path}: it is truncated or damaged ({reason})") from None
        except ValueError as error:
            raise ValueError(f"cannot load {path}: {error}") from None


def _read(file: Any) -> FittedGLMM | Posterior:
    if posterior_storage.GROUP in file:
        return Posterior(**posterior_storage.read(file))
    if storage.GROUP not in file:
        raise ValueError("it is a NetCDF file, but not a fit saved by sivi_numpyro")
    version = int(np.ravel(file[storage.GROUP].attrs["format_version"])[0])
    if version not in _READERS:
        raise ValueError(
            f"it has format version {version}, and this release reads up to {storage.FORMAT_VERSION}; "
            "upgrade sivi-numpyro to read newer files"
        )
    description = json.loads(_array(file, f"{storage.GROUP}/description").tobytes())
    predictors = _READERS[version](description, partial(_array, file))
    if len({len(one.values) for predictor in predictors for one in predictor.quantities()}) != 1:
        raise ValueError("it is damaged: its variables have different numbers of draws")
    about = description["fit"] | {name: tuple(description["fit"][name]) for name in ("problems", "notes")}
    about["stages"] = tuple(about.get("stages", ()))
    spec = SpatialGLMM(**description["spec"])
    if [predictor.part for predictor in predictors] != list(spec.sides):
        raise ValueError("it is damaged: its linear predictors are not those of its family")
    readings = storage.read_readings(description, partial(_array, file))
    return FittedGLMM(spec=spec, predictors=predictors, readings=readings, **about)


def _array(file: Any, name: str) -> np.ndarray:
    stored = file[name]
    if stored.external or stored.is_virtual or stored.dtype.kind not in "fiu":
        raise ValueError(f"it is damaged: {name} is not an array of numbers held in the file")
    if stored.nbytes > MAX_BYTES:
        raise ValueError(f"{name} is larger than the limit of {MAX_BYTES >> 30} GB")
    values = stored[...]
    if not np.isfinite(values).all():
        raise ValueError(f"it is damaged: {name} is not finite")
    return np.concatenate(values) if name.startswith("posterior/") else values
