"""The names of a categorical band's codes, kept in the attributes that the CF conventions give them."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

_MAX_BYTES = 10**7


def from_sidecar(path: Any) -> dict[int, dict[str, Any]]:
    """For each band number, the attributes that name its codes, from the .aux.xml that GDAL writes."""
    sidecar = Path(f"{path}.aux.xml")
    if not sidecar.is_file() or sidecar.stat().st_size > _MAX_BYTES:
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
            found[int(band.attrib["band"])] = {
                "flag_values": codes,
                "flag_meanings": list(filter(None, names)),
            }
    return found


def names_of(band: Any, decode: Any) -> dict[float, str]:
    """The name of each code that a band holds; none if it has no names, or they no longer apply."""
    codes, names = (
        np.atleast_1d(band.attrs.get("flag_values", ())).tolist(),
        band.attrs.get("flag_meanings", ()),
    )
    names = names.split() if isinstance(names, str) else list(names)
    if not codes or len(codes) != len(names):
        return {}
    known, held = dict(zip(codes, names, strict=True)), np.unique(decode(band.to_numpy()))
    held = held[~np.isnan(held)]
    # Attributes outlive arithmetic, such as a mean or `cover == 3`.
    if (held % 1 != 0).any() or set(held) <= {0, 1} and len(codes) > 2 and not band.encoding:
        return {}
    return {code: known.get(code, f"{code:.0f}") for code in held}
