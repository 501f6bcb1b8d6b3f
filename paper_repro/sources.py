"""The public data sets that stand in for the paper's, downloaded and checked against their hashes."""

import warnings
from pathlib import Path

import pandas as pd
import pooch
import rdata

_HEATON = "https://raw.githubusercontent.com/finnlindgren/heatoncomparison/32a64d27fad5b3acf95c73b8ca9d9cc035219769/Data/"
_BIRDS = "https://raw.githubusercontent.com/nicholasjclark/BBS.occurrences/e6dc0eb6ec73b9f6b458a64990a9b249c1dddaaf/data/"
FILES = {
    "AllSatelliteTemps.RData": (_HEATON, "876bb415454e39d164f7cedd066a73d9ee787267bf7f7b2a8caecf061f8f30c5"),
    "BBS.abundances.rda": (_BIRDS, "f19094224420f749d6ae73c12e5141b2ce415a1add8297f28fe0361f47153120"),
    "Site.descriptors.rda": (_BIRDS, "84edabf64f1da36d8854c0d6da9cc8c456c3922a72512fc991a34e2712f3da5c"),
}


def locate(name: str, folder: Path | None = None) -> Path:
    """The checked path of a file: in `folder`, which is only read, or else in the download cache."""
    address, sha256 = FILES[name]
    if folder is None:
        return Path(pooch.retrieve(address + name, sha256, fname=name, path=pooch.os_cache("sivi-numpyro")))
    path = folder / name
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist. It is published at {address}{name}")
    if pooch.file_hash(str(path)) != sha256:
        raise ValueError(f"{path} is not the published file: its SHA-256 should be {sha256}.")
    return path


def _table(name: str, folder: Path | None) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor for R class")  # Tibbles load as plain frames.
        (table,) = rdata.read_rda(locate(name, folder)).values()
    return table.reset_index(drop=True)


def temperature(folder: Path | None = None) -> pd.DataFrame:
    """MODIS land surface temperature in °C (Heaton et al., 2019), as the columns lon, lat and y."""
    table = _table("AllSatelliteTemps.RData", folder)
    return pd.DataFrame({"lon": table["Lon"], "lat": table["Lat"], "y": table["TrueTemp"]}).dropna()


def blue_jays(folder: Path | None = None) -> pd.DataFrame:
    """Blue Jay counts of the 2009 Breeding Bird Survey (Clark et al., 2018), as lon, lat and y."""
    routes, counts = _table("Site.descriptors.rda", folder), _table("BBS.abundances.rda", folder)
    table = pd.DataFrame(
        {"lon": routes["Longitude"], "lat": routes["Latitude"], "y": counts["Cyanocitta_cristata"]}
    )
    return table[routes["Year"] == 2009].astype(float)
