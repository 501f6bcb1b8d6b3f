"""Telling degrees from projected coordinates, and placing sites where straight lines give distances."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sivi_numpyro.formula import columns

# The mean radius of the WGS 84 ellipsoid.
EARTH_RADIUS_KM = 6371.0088

_LONGITUDE = re.compile(r"longitud|(?<![a-z])(lon|long|lng)(?![a-z])")
_LATITUDE = re.compile(r"latitud|(?<![a-z])lat(?![a-z])")


@dataclass(frozen=True)
class Coords:
    """The two coordinate columns, with longitude first when `kind` is "lonlat"."""

    x: str
    y: str
    kind: str

    @classmethod
    def learn(cls, names: tuple[str, str], kind: str, frame: pd.DataFrame) -> "Coords":
        """Settle "auto": degrees when the names say so and most values could be, otherwise projected."""
        x, y = names
        if _is_named(_LATITUDE, x) and _is_named(_LONGITUDE, y) and kind != "projected":
            x, y = y, x
        if kind == "auto":
            named = _is_named(_LONGITUDE, x) and _is_named(_LATITUDE, y)
            possible = _could_be_degrees(columns.numbers(frame[x]), columns.numbers(frame[y]))
            kind = "lonlat" if named and possible.mean() > 0.5 else "projected"
        return cls(x, y, kind)

    @property
    def columns(self) -> list[str]:
        return [self.x, self.y]

    def compass(self, point: np.ndarray) -> np.ndarray:
        """Unit vectors along x and y, or east and north, at `point` (d,); shape (d, 2)."""
        return np.eye(2) if self.kind == "projected" else _east_and_north(point)

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        """Sites as points: shape (n, 2) as given, or (n, 3) in kilometres from the centre of the Earth.

        Chords keep every Matérn covariance valid on the sphere, which arcs do not.
        """
        x, y = columns.numbers(frame[self.x]), columns.numbers(frame[self.y])
        if self.kind == "projected":
            return np.column_stack([x, y])
        impossible = ~_could_be_degrees(x, y)
        if impossible.any():
            at = impossible.argmax()
            raise ValueError(
                f"coords: ({self.x}, {self.y}) is ({x[at]:g}, {y[at]:g}) in "
                f"{columns.first_row(frame.index, impossible)}, which is no longitude and latitude; "
                "correct it, or fit with coord_kind='projected'"
            )
        lon, lat = np.radians(x), np.radians(y)
        return EARTH_RADIUS_KM * np.column_stack(
            [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        )


def flattened(points: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Sites (n, d) on a plane about `centre` (d,), shape (n, 2). The Earth's is Lambert's equal-area one."""
    if len(centre) == 2:
        return points - centre
    height = points @ centre / (EARTH_RADIUS_KM * max(float(np.linalg.norm(centre)), 1e-9))
    return np.sqrt(2 / np.maximum(1 + height, 1e-12))[:, None] * (points @ _east_and_north(centre))


def unflattened(points: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The inverse of `flattened`."""
    if len(centre) == 2:
        return points + centre
    height = np.maximum(1 - np.square(points / EARTH_RADIUS_KM).sum(axis=1, keepdims=True) / 2, -1)
    up = EARTH_RADIUS_KM * centre / max(float(np.linalg.norm(centre)), 1e-9)
    return np.sqrt((1 + height) / 2) * points @ _east_and_north(centre).T + height * up


def _east_and_north(point: np.ndarray) -> np.ndarray:
    lon, lat = np.arctan2(point[1], point[0]), np.arctan2(point[2], np.hypot(*point[:2]))
    north = [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
    return np.column_stack([[-np.sin(lon), np.cos(lon), 0], north])


def _is_named(pattern: re.Pattern[str], name: str) -> bool:
    return bool(pattern.search(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()))


def _could_be_degrees(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    return (np.abs(lon) <= 360) & (np.abs(lat) <= 90)
