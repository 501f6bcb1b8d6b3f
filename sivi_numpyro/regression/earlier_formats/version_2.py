"""Reading files of format version 2, which had three kinds of field, and no model of what those left out."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sivi_numpyro.regression import storage
from sivi_numpyro.regression.earlier_formats.patch import LeftOut, Patch, Taker
from sivi_numpyro.regression.predicting.predictor import Predictor
from sivi_numpyro.terms.fields.field_effect import FieldEffect


def read_predictors(description: dict[str, Any], array: Callable[[str], np.ndarray]) -> list[Predictor]:
    """The predictors of such a file. `array` reads an array from its path."""
    sizes: list[dict[str, float]] = []
    for plain in description["predictors"]:
        sizes.append({})
        for effect in plain["effects"]:
            if effect["kind"] == "varying field":
                sizes[-1][effect["name"]] = effect["by"]["size"] ** 2
            elif effect["kind"] == "time field":
                sizes[-1][effect["name"]] = effect["mean_square"]
                effect["process"] = _process(effect)
            effect["kind"] = "field" if effect["name"] in sizes[-1] else effect["kind"]
    predictors = []
    for predictor, plain, some in zip(
        storage.read_predictors(description, array), description["predictors"], sizes, strict=True
    ):
        takers = [
            Taker(effect["name"], effect["absorbs"], array(effect["seen"]) if "seen" in effect else None)
            for effect in plain["effects"]
            if effect.get("absorbs")
        ]
        predictors.append(patched(predictor, plain["family_name"], takers, some))
    return predictors


def patched(
    predictor: Predictor, family: str, takers: list[Taker], mean_squares: Mapping[str, float]
) -> Predictor:
    """Move what each field without a lattice left out in training to a `Patch`.

    `mean_squares` has, for the fields that were multiplied by something, its mean square in training.
    """
    effects, fields = [], []
    for effect in predictor.effects:
        if isinstance(effect, FieldEffect) and effect.detail is None:
            surface, size = effect.surface, mean_squares.get(effect.name)
            variance = surface.left_out(np.array([surface.training_share]))[0] * (size or 1)
            fields.append(LeftOut(effect.name, variance, "site" if size is None else "row"))
            effect = replace(effect, surface=replace(surface, training_share=0.0))
        effects.append(effect)
    return replace(predictor, effects=effects, patch=Patch(family, fields, takers) if fields else None)


def _process(effect: dict[str, Any]) -> dict[str, Any]:
    """Positions were the times themselves, and the correlation was for one unit."""
    clock = {"time": effect["time"], "times": effect["times"], "positions": effect["times"], "step": 1.0}
    correlation = effect["correlation"]
    return {
        "kind": effect["dynamics"],
        "clock": clock,
        "correlation": correlation,
        "persistence": correlation and correlation["values"],
    }
