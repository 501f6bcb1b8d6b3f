"""Maps as PNG files."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.diagnostics import plots
from sivi_numpyro.files import atomic_path

_MEANINGS = {"response": "Expected response", "link": "Linear predictor", "observation": "New observation"}


def check_map_name(path: str) -> None:
    if not path.lower().endswith(".png"):
        raise ValueError(f"cannot write {path}: a map's name must end in .png")


def use_no_screen() -> None:
    import matplotlib

    matplotlib.use("Agg")


def prediction_map(
    coords: pd.DataFrame, predictions: pd.DataFrame, title: str, scale: str, lonlat: bool
) -> Any:
    """The figure of the mean and sd at the rows that have a prediction."""
    import matplotlib.pyplot as plt

    known = predictions["mean"].notna()
    if not known.any():
        raise ValueError("no row has a prediction, so there is nothing to map")
    coords, predictions = coords[known].astype(float), predictions[known]
    if lonlat:
        # Sites on both sides of the date line lie closer together on a scale of 0 to 360.
        longitude = coords.iloc[:, 0]
        choices = (longitude, longitude % 360, (longitude + 180) % 360 - 180)
        coords.iloc[:, 0] = min(choices, key=lambda choice: round(np.ptp(choice.to_numpy())))
    # Column names and formulas are plain text, whatever dollar signs they hold.
    with plt.rc_context({"text.parse_math": False}):
        axes = plots.maps(coords, predictions["mean"], predictions["sd"])
        axes[0].figure.suptitle(textwrap.fill(f"{_MEANINGS[scale]}: {title}", 100))
    if lonlat:
        latitude = (coords.iloc[:, 1].min() + coords.iloc[:, 1].max()) / 2
        for ax in axes:
            ax.set_aspect(1 / max(np.cos(np.radians(latitude)), 0.1))
    return axes[0].figure


def save_map(figure: Any, path: str) -> None:
    import matplotlib.pyplot as plt

    with atomic_path(path) as temporary:
        figure.savefig(temporary, format="png", dpi=130, bbox_inches="tight")
    plt.close(figure)
