"""The names and values of a raster's bands.

xarray keeps a file's attributes when its bands are selected, reordered or computed with. So an attribute is
trusted only where the data show that it still applies, and is otherwise the subject of a warning.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from sivi_numpyro.gis.optional import require
from sivi_numpyro.validation import warn

_NODATA_KEYS = ("_FillValue", "missing_value", "nodata")
# rioxarray lists the values under the second name where the bands of a file differ.
_SCALE_KEYS = {"scale_factor": "scales", "add_offset": "offsets"}
# Conventional codes, and the ends of the integer types, which files often use without declaring them.
_USUAL_NODATA = (
    *(-999, -9999, -99999, -999999, -999.9, -9999.9, 9999, 99999),
    *(255, -32768, -32767, 32767, 65535, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1),
)
# Larger values mark nodata whatever the file declares, since it often has too few digits to match them.
_LARGEST = 9e19
# A nodata value smaller than this, such as 0 or -1, is also a likely result of arithmetic.
_PLAIN_NUMBER = 100
# These bound the memory that reading a band, or the names of its categories, may take.
_CHUNK_VALUES, _MAX_SIDECAR_BYTES = 2**22, 10**7


def by_band(raster: Any) -> Any:
    """A Dataset with a variable for each band, under its own name and with its own scale and nodata value."""
    if hasattr(raster, "data_vars"):
        if list(raster.data_vars) != ["band_data"]:
            return _with_shared_attributes(raster)
        raster = raster["band_data"].rename(None)
    count = raster.sizes.get("band", 1)
    bands = [raster.isel(band=i, drop=True) for i in range(count)] if "band" in raster.dims else [raster]
    labels = np.atleast_1d(raster["band"]).tolist() if "band" in raster.coords else [None] * count
    if count == 1 and raster.name is not None:
        names = [raster.name]
    elif "band" in raster.dims and isinstance(labels[0], str):
        names = labels
    else:
        names = _listed(raster.attrs, "long_name", labels)
        if len(set(names)) < count:
            numbers = labels if count > 1 and _are_band_numbers(labels, np.inf) else range(1, count + 1)
            names = [f"band_{number}" for number in numbers]
    for key, listing in _SCALE_KEYS.items():
        for i, value in enumerate(_listed(raster.attrs, listing, labels)):
            bands[i] = bands[i].assign_attrs({key: value})
    if "source" in raster.encoding and _are_band_numbers(labels, np.inf):
        named: dict[Any, Any] = from_sidecar(raster.encoding["source"])
        bands = [band.assign_attrs(named.get(number, {})) for band, number in zip(bands, labels, strict=True)]
    return require("xarray").Dataset(dict(zip(names, bands, strict=True)))


def _with_shared_attributes(data: Any) -> Any:
    """`to_dataset("band")` moves the file's attributes to the Dataset, and leaves the bands with none."""
    numeric = (name for name, band in data.items() if band.ndim > 1 and band.dtype.kind in "iuf")
    bare = [name for name in numeric if not data[name].attrs.keys() - {"grid_mapping"}]
    # While the file's bands go by their numbers, any others were added later.
    bare = [name for name in bare if isinstance(name, int | np.integer)] or bare
    if not bare:
        return data
    shared = {key: data.attrs[key] for key in (*_NODATA_KEYS, *_SCALE_KEYS) if key in data.attrs}
    bands = {name: data[name].assign_attrs(shared) for name in bare}
    for key, listing in _SCALE_KEYS.items():
        for name, value in zip(bare, _listed(data.attrs, listing, bare), strict=False):
            bands[name].attrs[key] = value
    is_scaled = data.attrs.keys() & {*_SCALE_KEYS, *_SCALE_KEYS.values()}
    if is_scaled and len({band.dtype for band in bands.values()}) > 1:
        # Some were added later, and nothing shows which. As floats, none passes for the file's own integers.
        bands = {name: band.astype(float) for name, band in bands.items()}
    data = data.assign(bands)
    if _are_band_numbers(bare, np.inf):
        names = _listed(data.attrs, "long_name", bare)
        names = names if len(set(names)) == len(bare) else [f"band_{number}" for number in bare]
        data = data.rename(dict(zip(bare, names, strict=True)))
    return data


def _are_band_numbers(labels: list[Any], count: float) -> bool:
    are_numbers = all(isinstance(label, int | np.integer) and 1 <= label <= count for label in labels)
    return are_numbers and len(set(labels)) == len(labels)


def _listed(about: dict[str, Any], key: str, labels: list[Any]) -> list[Any]:
    """Each band's entry in an attribute that has one for each band of the file; none if that is unknown."""
    entries = np.atleast_1d(about.get(key, ())).tolist()
    if not entries or len(entries) == 1 and len(labels) > 1:
        return []
    if len(entries) == 1:
        return entries
    if _are_band_numbers(labels, len(entries)):
        return [entries[label - 1] for label in labels]
    fits = len(entries) == len(labels)
    if fits or key != "long_name":
        warn(
            f"The raster's bands have lost their numbers in the file, so its {key} {entries} is "
            + ("taken in the present order of the bands." if fits else "not applied.")
        )
    return entries if fits else []


@dataclass(frozen=True)
class Decoding:
    """From what a band holds to the values that it stands for."""

    nodata: tuple[float, ...] = ()
    scale: float = 1.0
    offset: float = 0.0

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Scaled, and NaN where there is no data."""
        if values.dtype.kind not in "iuf":
            return values
        missing = ~(np.abs(values.astype(float)) < _LARGEST)
        with np.errstate(over="ignore"):
            for code in self.nodata:
                missing |= values == code
        return np.where(missing, np.nan, values.astype(float) * self.scale + self.offset)

    @classmethod
    def of(cls, band: Any) -> "Decoding":
        """Judge a band as a whole, reading a part at a time."""
        if band.dtype.kind not in "iuf":
            return cls()
        about, stored = band.attrs, band.encoding
        codes = (code for key in _NODATA_KEYS for code in np.atleast_1d(about.get(key, ())).tolist())
        declared = tuple(code for code in codes if isinstance(code, int | float))
        scale, offset = float(about.get("scale_factor", 1)), float(about.get("add_offset", 0))
        scan = _Scan(band, cls(declared))
        undeclared = scan.undeclared_nodata()
        for code in undeclared:
            warn(f"The raster's {band.name} holds {code:.10g}, which is taken for undeclared nodata.")

        # Arithmetic keeps the attributes. It drops the encoding or, done in place, leaves fractions.
        file_type = stored.get("rasterio_dtype", stored.get("dtype"))
        if file_type is None:
            # rioxarray gives both to every file that it opens, and a raster built by hand seldom has them.
            is_inherited = about.keys() >= _SCALE_KEYS.keys()
            is_computed = is_inherited or band.dtype.kind == "f"
        else:
            is_computed = is_inherited = not scan.is_whole and np.dtype(file_type).kind != "f"
        how = "open the file with mask_and_scale=True before computing with it"
        held = [code for code in declared if code in scan.held]
        if is_inherited and scan.is_indicator():
            if held:
                warn(
                    f"The raster's {band.name} looks like the result of a comparison, so {held[0]:g} is a "
                    "value in it, and not the file's nodata. Use where() to blank the cells that had no data."
                )
            return cls(tuple(code for code in declared if code not in held))
        if held and scan.is_indicator() and scan.is_whole:
            warn_of_mask(band.name, held[0])
        elif is_inherited and held and abs(held[0]) < _PLAIN_NUMBER:
            warn(
                f"The raster's {band.name} was computed, and {held[0]:g} is taken to be nodata still; {how}."
            )
        if not is_computed:
            return cls((*declared, *undeclared), scale, offset)
        if blended := [code for code in declared if scan.leans_towards(code)]:
            warn(f"The raster's {band.name} seems to have its nodata {blended[0]:g} in its values; {how}.")
        if (scale, offset) == (1, 0):
            return cls((*declared, *undeclared))
        applies = band.dtype.kind in "iu" or scan.is_whole and not float(scale).is_integer()
        warn(
            f"The raster's {band.name} was computed from a band with a scale of {scale:g} and an offset of "
            f"{offset:g}, and is taken to {'need them still' if applies else 'have had them applied'}; {how}."
        )
        return cls((*declared, *undeclared), *((scale, offset) if applies else ()))


def from_sidecar(path: Any) -> dict[int, dict[str, Any]]:
    """For each band number, the CF attributes that name its codes, from the .aux.xml that GDAL writes."""
    sidecar = Path(f"{path}.aux.xml")
    if not sidecar.is_file() or sidecar.stat().st_size > _MAX_SIDECAR_BYTES:
        return {}
    try:
        bands = ElementTree.parse(sidecar).iterfind("PAMRasterBand")
    except (ElementTree.ParseError, LookupError):
        raise ValueError(f"{sidecar} is damaged; mend or delete it") from None
    found = {}
    for band in bands:
        names = [" ".join((one.text or "").split()) for one in band.iterfind("CategoryNames/Category")]
        if any(names) and band.get("band", "").isdecimal():
            codes = [code for code, name in enumerate(names) if name]
            found[int(band.attrib["band"])] = {"flag_values": codes, "flag_meanings": [*filter(None, names)]}
    return found


def names_of(band: Any, decode: Decoding) -> dict[float, str]:
    """The name of each code that a band holds; none if it has no names, or they no longer apply."""
    codes = np.atleast_1d(band.attrs.get("flag_values", ())).tolist()
    names = band.attrs.get("flag_meanings", ())
    names = names.split() if isinstance(names, str) else list(names)
    if not codes or len(codes) != len(names):
        return {}
    known, held = dict(zip(codes, names, strict=True)), np.unique(decode(band.to_numpy()))
    held = held[~np.isnan(held)]
    # Attributes outlive arithmetic, such as a mean or `cover == 3`.
    if (held % 1 != 0).any() or set(held) <= {0, 1} and len(codes) > 2 and not band.encoding:
        return {}
    return {code: known.get(code, f"{code:.0f}") for code in held}


def warn_of_mask(name: str, code: float) -> None:
    """Say that a band of yes and no has one of them as its nodata, which is right only for a mask."""
    warn(
        f"The raster's {name} has one value beside its nodata {code:g}, and is taken for a mask. If {code:g} "
        "is a value too, remove the nodata with rio.write_nodata(None) or gdal_edit -unsetnodata."
    )


class _Scan:
    """One pass over the values of a band that `declared` leaves.

    Attributes:
        is_whole: Whether they are all whole numbers.
        held: The declared codes that occur.
    """

    def __init__(self, band: Any, declared: Decoding) -> None:
        # A reader that applied the scale has scaled any undeclared code too.
        self._unit = float(band.encoding.get("scale_factor", 1)) or 1.0
        self._origin = float(band.encoding.get("add_offset", 0))
        self.is_whole, self._low, self._high, self._has_fractions = True, np.inf, -np.inf, False
        self._near: dict[float, int] = dict.fromkeys(_USUAL_NODATA, 0)
        self._found: dict[float, list[tuple[float, int]]] = {}
        self.held: set[float] = set()
        samples = []
        longest = max(band.dims, key=band.sizes.get, default=None)
        step = max(1, _CHUNK_VALUES * band.sizes.get(longest, 1) // max(band.size, 1))
        for start in range(0, band.sizes.get(longest, 1), step):
            part = band if longest is None else band.isel({longest: slice(start, start + step)})
            raw = part.to_numpy()
            with np.errstate(over="ignore"):
                self.held |= {code for code in declared.nodata if (raw == code).any()}
            values = declared(raw).ravel()
            if len(values := values[~np.isnan(values)]):
                self._count(values)
                samples.append(values[:: len(values) // 5000 + 1])
        self._sample = np.concatenate(samples or [np.zeros(1)])

    def _count(self, values: np.ndarray) -> None:
        self.is_whole &= bool((values == values.round()).all())
        self._low, self._high = min(self._low, values.min()), max(self._high, values.max())
        stored = (values - self._origin) / self._unit
        self._has_fractions |= bool((abs(stored - stored.round()) > 0.2).mean() > 0.2)
        low, high = stored.min(), stored.max()
        for code in _USUAL_NODATA:
            if low - _window(code) <= code <= high + _window(code):
                distance = abs(stored - code)
                at = distance <= max(3e-7 * abs(code), 1e-3 * (self._unit != 1))
                self._near[code] += int((distance <= _window(code)).sum() - at.sum())
                if at.any():
                    self._found.setdefault(code, []).append((float(values[at][0]), int(at.sum())))

    def undeclared_nodata(self) -> list[float]:
        """The usual codes for nodata that stand apart from the other values, or far outnumber those near."""
        codes = []
        for code, found in self._found.items():
            value, count, near = found[0][0], sum(count for _, count in found), self._near[code]
            others = np.unique(self._sample[self._sample != value])
            if code == 255:
                # Bytes use this value too, so it must lie beyond a clear gap, and not be one side of a mask.
                is_last = value == self._high and self._low >= self._origin and not self._has_fractions
                has_gap = len(others) > 2 and value - others[-1] > 2 * np.diff(others).max()
                is_code = is_last and has_gap and not near
            elif code > 0:
                # A heap at the top of a range is saturation, not nodata.
                is_code = not near and value == self._high > self._low
            else:
                by_chance = 0 if self._has_fractions else near / (2 * _window(code))
                is_code = not near or count > 2 + 10 * by_chance
            if is_code:
                codes.append(value)
        return codes

    def is_indicator(self) -> bool:
        """Whether the band, with its nodata, is a yes or no, or their mean, as `cover == 3` gives."""
        low, high = min([self._low, *self.held]), max([self._high, *self.held])
        if self.is_whole and self.held == {0} and self._low == self._high:
            return True
        return 0 <= low <= high <= 1 if self.is_whole else (low, high) == (0, 1)

    def leans_towards(self, code: float) -> bool:
        """Whether values lie far out on the side of `code`, as averages with it and its multiples do."""
        low, middle, high = np.quantile(self._sample, [0.25, 0.5, 0.75])
        reach = self._high - middle if code > middle else middle - self._low
        return bool(abs(code) >= _PLAIN_NUMBER and reach > max(20 * (high - low), 1e-3 * abs(code)))


def _window(code: float) -> float:
    """How close a value must be to count as near a code."""
    return max(0.01 * abs(code), 4)
