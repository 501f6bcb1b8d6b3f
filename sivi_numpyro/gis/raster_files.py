"""GeoTIFF files, on local disks only."""

import logging
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from sivi_numpyro.files import PathLike, atomic_path, first_bytes
from sivi_numpyro.gis import crs as systems
from sivi_numpyro.gis.bands import from_sidecar, warn_of_mask
from sivi_numpyro.gis.optional import require
from sivi_numpyro.gis.rasters import Raster
from sivi_numpyro.validation import warn

# 400 MB in float64.
MAX_VALUES = 50_000_000
_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def is_tiff(path: PathLike) -> bool:
    return first_bytes(path, 4) in _SIGNATURES


def read_raster(path: PathLike, *, crs: Any = None) -> Any:
    """A GeoTIFF as a Dataset, scaled and with NaN for nodata. `crs` replaces the file's own.

    A band takes its description for a name, or else the file's name if it is the only band.
    """
    rasterio, xarray, file = require("rasterio"), require("xarray"), Path(path).absolute()
    require("rioxarray")
    if not file.is_file():
        raise FileNotFoundError(f"cannot read {path}: there is no such local file")
    # GDAL would open a mask beside the file in any format, and some formats fetch their data from elsewhere.
    masks = [other for other in file.parent.iterdir() if other.name.lower() == f"{file.name.lower()}.msk"]
    if not all(map(is_tiff, [file, *masks])):
        raise ValueError(f"{path}: it is not a GeoTIFF{', or its .msk file is not' if masks else ''}")
    try:
        with warnings.catch_warnings(), _refusing_lost_tags():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            source = rasterio.open(file, driver="GTiff")
        with source:
            transform, own_crs, bands = source.transform, source.crs, _bands(source, file.stem)
    except rasterio.errors.RasterioError:
        raise ValueError(f"{path}: the GeoTIFF is damaged or cut short") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    height, width = next(iter(bands.values())).shape
    x = transform.c + transform.a * (np.arange(width) + 0.5)
    y = transform.f + transform.e * (np.arange(height) + 0.5)
    data = xarray.Dataset(bands, {"x": x, "y": y})
    data, crs = data.rio.write_transform(transform), systems.parse(crs or own_crs or None)
    return data if crs is None else data.rio.write_crs(crs)


@contextmanager
def _refusing_lost_tags() -> Iterator[None]:
    """GDAL only logs a tag that it cannot read, and carries on without the CRS or the nodata value."""
    log, lost = logging.getLogger("rasterio._env"), []

    def passes(record: logging.LogRecord) -> bool:
        lost.append("IO error" in record.getMessage())
        return not lost[-1]

    log.addFilter(passes)
    try:
        yield
    finally:
        log.removeFilter(passes)
    if any(lost):
        raise ValueError("the GeoTIFF is damaged or cut short")


def _bands(source: Any, stem: str) -> dict[str, Any]:
    if source.count * source.width * source.height > MAX_VALUES:
        raise ValueError(f"it has more than the limit of {MAX_VALUES:,} values; crop it or coarsen it")
    if source.transform.is_identity:
        raise ValueError("it does not say where its cells lie; export it as a GeoTIFF with georeferencing")
    if source.transform.b or source.transform.d:
        raise ValueError("it is rotated; warp it so that north is up")
    bands, masks = {}, [i for i in range(source.count) if _is_transparency(source, i)]
    categories = from_sidecar(source.name)
    for i, description in enumerate(source.descriptions):
        if i in masks:
            continue
        name = description or (f"band_{i + 1}" if source.count > 1 else stem)
        if name in bands or name in ("x", "y"):
            name = f"{name}_{i + 1}"
        is_masked = bool(masks) or all(flag.name != "alpha" for flag in source.mask_flag_enums[i])
        values = np.ma.filled(source.read(i + 1, masked=is_masked).astype(float), np.nan)
        if source.nodatavals[i] == 0 and np.isnan(values).any() and np.all((values == 1) | np.isnan(values)):
            warn_of_mask(name, 0)
        scaling = {"scale_factor": source.scales[i], "add_offset": source.offsets[i]}
        values = values * source.scales[i] + source.offsets[i]
        bands[name] = require("xarray").Variable(("y", "x"), values, categories.get(i + 1), scaling)
    return bands


def _is_transparency(source: Any, i: int) -> bool:
    """Whether a band only marks nodata. GDAL tags the last of four bands of bytes as alpha unasked."""
    name = (source.descriptions[i] or "").lower()
    if source.colorinterp[i].name != "alpha" or name not in ("", "alpha", "mask"):
        return False
    values = np.unique(source.read(i + 1))
    if name or np.isin(values, (0, 255, 65535)).all() and values.any():
        return True
    warn(
        f"Band {i + 1} of {Path(source.name).name} is tagged as alpha, but holds values and is read as data."
    )
    return False


def write_raster(data: Any, path: PathLike) -> None:
    """Write a regular grid atomically, with a named band for each variable and each of its layers."""
    rasterio, raster = require("rasterio"), Raster(data)
    bands = {}
    north_up = raster.data.sortby(raster.x).sortby(raster.y, ascending=False)
    for name in raster.bands:
        band = north_up[name].transpose(..., raster.y, raster.x)
        for at in np.ndindex(band.shape[:-2]):
            layer = (f"{dim}={band[dim].to_numpy()[i]}" for dim, i in zip(band.dims, at, strict=False))
            bands[" ".join([name, *layer])] = band.to_numpy()[at]
    x, y = band[raster.x].to_numpy(), band[raster.y].to_numpy()
    width, height = (axis.widths.mean() for axis in raster.axes)
    transform = rasterio.Affine(width, 0, x[0] - width / 2, 0, -height, y[0] + height / 2)
    profile = {"driver": "GTiff", "compress": "deflate", "bigtiff": "if_safer", "transform": transform}
    profile |= {"width": len(x), "height": len(y), "count": len(bands), "dtype": "float32", "nodata": np.nan}
    # GIS programs would apply the replaced file's CRS, statistics, overviews and mask to the new values.
    sidecars = {suffix: Path(f"{path}{suffix}") for suffix in (".aux.xml", ".ovr", ".msk")}
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        with rasterio.open(Path(folder, "a"), "w", crs=raster.crs, **profile) as file:
            file.write(np.array(list(bands.values()), np.float32))
            file.descriptions = tuple(bands)
        # What a GeoTIFF cannot hold, such as a rotated pole, GDAL writes beside it.
        for written in Path(folder).iterdir():
            suffix = written.name.removeprefix("a")
            shutil.copyfile(written, stack.enter_context(atomic_path(f"{path}{suffix}")))
            sidecars.pop(suffix, None)
    for stale in sidecars.values():
        stale.unlink(missing_ok=True)
