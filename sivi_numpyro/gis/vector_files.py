"""GeoPackage, GeoJSON, shapefiles and GeoParquet, on local disks only.

GDAL gets only files whose first bytes show one of these formats, since others can fetch data from elsewhere.
"""

import io
import json
import shutil
import sqlite3
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Callable
from contextlib import closing
from pathlib import Path, PurePosixPath
from typing import Any

import pandas as pd

from sivi_numpyro.files import PathLike, atomic_path, first_bytes
from sivi_numpyro.gis import crs as systems
from sivi_numpyro.gis.optional import require

GEOPACKAGE, SHAPEFILE = b"SQLite format 3\0", b"\0\0\x27\x0a"
# SQLite keeps saved edits in the first while a file is open, and undoes unfinished ones from the second.
_JOURNALS = ("-wal", "-journal")
_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
# A .dbf file's code for its encoding, where that says nothing or only "the default".
_VAGUE_CODE_PAGES = (0, 0x57)

# Raises ValueError if a number of bytes or of cells is past the limit.
SizeCheck = Callable[[int, int], None]


class UnclearLayer(ValueError):
    """A file has several `layers`, and none of them was named."""

    def __init__(self, layers: list[str]) -> None:
        super().__init__(f"its layers are {layers}; choose one with --layer")
        self.layers = layers


def is_geopackage(path: PathLike) -> bool:
    return first_bytes(path, len(GEOPACKAGE)) == GEOPACKAGE


def read_geopackage(path: Path, data: bytes, layer: str | None, check_size: SizeCheck) -> Any:
    """The layer that is named, or the only one with geometries, of the file `path` whose content is `data`.

    GDAL reads a copy with its journals, since even reading a database can write beside it.
    """
    pyogrio = require("pyogrio")
    journals = {end: file for end in _JOURNALS if (file := Path(f"{path.resolve()}{end}")).is_file()}
    check_size(len(data) + sum(file.stat().st_size for file in journals.values()), 0)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "data.gpkg")
        copy.write_bytes(data)
        for end, file in journals.items():
            shutil.copyfile(file, f"{copy}{end}")
        try:
            with closing(sqlite3.connect(copy)) as database:
                database.execute("pragma journal_mode = delete")
            kinds = dict(pyogrio.list_layers(copy).tolist())
        except (RuntimeError, sqlite3.Error):
            raise ValueError("it is a damaged GeoPackage, or a database with no layer of features") from None
        usual = [name for name, kind in kinds.items() if kind is not None] or list(kinds)
        if layer not in kinds and (layer is not None or len(usual) != 1):
            raise UnclearLayer(list(kinds))
        return _read_layer(copy, check_size, layer=layer or usual[0])


def read_shapefile(
    path: Path, encoding: str | None, check_size: SizeCheck, guess: Callable[[bytes], str]
) -> Any:
    """A .shp file with its companions, or a zip file of them. `guess` names the encoding of unmarked text."""
    parts = _zipped_parts(path, check_size) if zipfile.is_zipfile(path) else _loose_parts(path, check_size)
    if lacking := [suffix for suffix in _SHAPEFILE_PARTS[:3] if suffix not in parts]:
        raise ValueError(f"the shapefile lacks its {' and '.join(lacking)} file")
    table = parts[".dbf"]
    # GDAL would read the shapes that were cut off as missing.
    is_whole = len(parts[".shp"]) >= 2 * int.from_bytes(parts[".shp"][24:28], "big")
    if not (parts[".shp"].startswith(SHAPEFILE) and is_whole) or len(table) < 32:
        raise ValueError("the shapefile is damaged or cut short")
    if int.from_bytes(table[4:8], "little") != (len(parts[".shx"]) - 100) // 8:
        raise ValueError("the shapefile's .dbf has another number of rows than there are shapes")
    if encoding is None and ".cpg" not in parts and table[29] in _VAGUE_CODE_PAGES:
        start = int.from_bytes(table[8:10], "little")
        names = [table[at : at + 11].partition(b"\0")[0] for at in range(32, start - 32, 32)]
        width = max(int.from_bytes(table[10:12], "little"), 1)
        records = (b" ".join(table[at : at + width].split()) for at in range(start, len(table), width))
        encoding = guess(b"\n".join([b",".join(names), *records]))
    with tempfile.TemporaryDirectory() as folder:
        for suffix, content in parts.items():
            Path(folder, f"data{suffix}").write_bytes(content)
        return _read_layer(Path(folder, "data.shp"), check_size, encoding=encoding)


def _loose_parts(path: Path, check_size: SizeCheck) -> dict[str, bytes]:
    stem = path.stem.lower()
    beside = sorted(path.parent.iterdir(), key=lambda other: other.stem == path.stem)
    files = {
        f.suffix.lower(): f
        for f in beside
        if f.stem.lower() == stem and f.suffix.lower() in _SHAPEFILE_PARTS and f.is_file()
    }
    check_size(sum(file.stat().st_size for file in files.values()), 0)
    return {suffix: file.read_bytes() for suffix, file in (files | {".shp": path}).items()}


def _zipped_parts(path: Path, check_size: SizeCheck) -> dict[str, bytes]:
    try:
        with zipfile.ZipFile(path) as archive:
            names = {PurePosixPath(part.filename.lower()): part for part in archive.infolist()}
            shapes = [name for name in names if name.suffix == ".shp" and not name.name.startswith("._")]
            if len(shapes) != 1:
                raise ValueError(f"the zip file holds {len(shapes)} shapefiles; unpack it and name one file")
            parts = {s: names[name] for s in _SHAPEFILE_PARTS if (name := shapes[0].with_suffix(s)) in names}
            check_size(sum(part.file_size for part in parts.values()), 0)
            return {suffix: archive.read(part) for suffix, part in parts.items()}
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError):
        raise ValueError("the zip file is damaged or has a password") from None


def _read_layer(path: Path, check_size: SizeCheck, **options: Any) -> Any:
    pyogrio = require("pyogrio")
    try:
        about = pyogrio.read_info(path, **options)
        check_size(0, about["features"] * (len(about["fields"]) + 1))
        # A GeoPackage may hold the user's own identifier as its key, which is not among the fields.
        frame = pyogrio.read_dataframe(path, fid_as_index=True, **options)
        # A column of integers with a missing value comes as floats, which lose the digits of a long key.
        types = dict(zip(about["fields"], about["dtypes"], strict=True))
        keys = [name for name, kind in types.items() if kind == "int64" and frame[name].dtype.kind == "f"]
        if keys:
            exact = pyogrio.read_arrow(path, columns=keys, read_geometry=False, **options)[1]
            for name in keys:
                frame[name] = pd.array(exact[name].to_pylist(), "Int64")
    except (RuntimeError, UnicodeDecodeError) as error:
        reason = str(error).replace(str(path), "the file")
        raise ValueError(f"it is damaged or cut short ({reason})") from None
    if about["fid_column"] not in ("", "fid", *frame.columns):
        frame.insert(0, about["fid_column"], frame.index)
    return frame


def read_geojson(text: str, check_size: SizeCheck) -> Any:
    """The features of a GeoJSON text, in the CRS that it names or else in degrees."""
    geopandas, shapely = require("geopandas"), require("shapely")
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"it is not valid JSON ({error})") from None
    try:
        features = [content] if content["type"] == "Feature" else content["features"]
        properties = [dict(feature.get("properties") or {}) for feature in features]
        check_size(0, len(features) * (len(set().union(*properties)) + 1))
        shapes = [shapely.geometry.shape(f["geometry"]) if f.get("geometry") else None for f in features]
        named = content["crs"]["properties"]["name"] if content.get("crs") else systems.LONLAT
    except (LookupError, TypeError, AttributeError, shapely.errors.ShapelyError):
        raise ValueError(
            "it is not GeoJSON features with valid geometries and, if any, a named CRS"
        ) from None
    table = pd.DataFrame(properties, range(len(features)), dtype=object)
    table = table.drop(columns="geometry", errors="ignore")
    if "id" not in table and any("id" in feature for feature in features):
        table["id"] = pd.Series([feature.get("id") for feature in features], dtype=object)
    table = pd.DataFrame({name: _exact(column) for name, column in table.items()}, table.index)
    return geopandas.GeoDataFrame(table, geometry=shapes, crs=systems.parse(named))


def _exact(column: pd.Series) -> pd.Series:
    """A column of objects in a type of its own. Integers stay integers, even among missing values."""
    if pd.api.types.infer_dtype(column) != "integer":
        return pd.Series(column.tolist())
    if not all(abs(value) < 2**63 for value in column.dropna()):
        return column
    values = column.where(column.notna(), None).tolist()
    return pd.Series(pd.array(values, "Int64" if column.hasnans else "int64"))


def parquet_geometry(table: Any, data: bytes) -> Any:
    """The GeoSeries of the Parquet file `data`, whose Arrow table is `table`; None if it has none."""
    if b"geo" not in (table.schema.metadata or {}):
        return None
    column = json.loads(table.schema.metadata[b"geo"])["primary_column"]
    return require("geopandas").read_parquet(io.BytesIO(data), columns=[column]).geometry


def write_vector(frame: Any, path: PathLike) -> None:
    """Write a GeoDataFrame atomically, as GeoParquet if its name ends so and otherwise as a GeoPackage."""
    content = io.BytesIO()
    if Path(path).suffix.lower() == ".parquet":
        frame.to_parquet(content, index=False)
    else:
        # A GeoPackage ignores letter case in names, and has columns of its own for the key and the shapes.
        taken: set[str] = set()

        def free(name: str) -> str:
            while name.casefold() in taken:
                name += "_"
            taken.add(name.casefold())
            return name

        frame = frame.rename(
            columns={name: free(name) for name in frame.columns.drop(frame.geometry.name)[::-1]}
        )
        if frame.crs and (code := frame.crs.to_epsg()) and not frame.crs.to_epsg(min_confidence=100):
            # pyogrio writes the nearest code, even one in metres for a system in kilometres.
            frame = frame.to_crs(code)
        options = {"driver": "GPKG", "layer": "predictions", "dataset_options": {"VERSION": "1.2"}}
        own = {"FID": free("fid"), "GEOMETRY_NAME": free("geom")}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")
            require("pyogrio").write_dataframe(frame, content, layer_options=own, **options)
    with atomic_path(path) as temporary:
        temporary.write_bytes(content.getvalue())
    # SQLite would apply the replaced file's journals to the new one.
    if Path(path).suffix.lower() == ".gpkg":
        for end in (*_JOURNALS, "-shm"):
            Path(f"{Path(path).resolve()}{end}").unlink(missing_ok=True)
