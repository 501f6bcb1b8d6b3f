"""Posterior draws at new rows, a chunk of rows at a time."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtri

from sivi_numpyro.families.base import Family
from sivi_numpyro.regression import columns, inputs
from sivi_numpyro.regression.field import Kriging, left_out_share
from sivi_numpyro.regression.inputs import Encoding, Rows
from sivi_numpyro.spatial.bases.base import row_chunks
from sivi_numpyro.spatial.summaries import on_scale
from sivi_numpyro.validation import FitWarning

# The logistic function averaged over noise of variance v is about itself with eta over sqrt(1 + this * v).
_LOGIT_ATTENUATION = (16 * np.sqrt(3) / (15 * np.pi)) ** 2


@dataclass(frozen=True, eq=False)
class FittedField:
    """The kriging predictor, the user's coordinates of its origin and unit, and its training error.

    `training_share` is the mean share of the field's variance that the basis misses at training rows.
    """

    kriging: Kriging
    centre: np.ndarray
    extent: float
    training_share: float


@dataclass(frozen=True, eq=False)
class Predictor:
    """All that prediction needs, and so all that a saved fit holds.

    Attributes:
        terms: The columns of the model matrix that have coefficients.
        group_levels: The training levels of each grouping column.
        draws: In the user's units: `beta` (S, terms), `field_weight` (S, rank), `group_effect_k`
            (S, levels), and the (S,) scalars of the summary.
    """

    family: Family
    encoding: Encoding
    terms: list[str]
    group_levels: dict[str, list[str]]
    field: FittedField
    draws: dict[str, np.ndarray]

    @property
    def num_draws(self) -> int:
        return len(self.draws["range"])

    @cached_property
    def sites(self) -> dict[str, np.ndarray]:
        """Draws of the family's parameters under their site names, each of shape (S,)."""
        return self.family.from_labelled(self.draws)

    def left_out_variance(self, share: np.ndarray | float) -> np.ndarray:
        """Draws, shape (..., S), of the variance of the part of the field that the basis misses.

        `share` holds at the kriging range. A draw with a longer range misses less, in proportion to
        range^(-2 smoothness) close to the data and no less at all far from them.
        """
        kriging = self.field.kriging
        relative = (kriging.range * self.field.extent / self.draws["range"]) ** (
            2 * min(kriging.smoothness, 1)
        )
        return -(self.draws["field_sd"] ** 2) * np.expm1(np.log1p(-np.asarray(share))[..., None] * relative)


class NewRows:
    """The rows of a table that can be predicted, and the parts of their linear predictors.

    Attributes:
        usable: Which rows of the table these are, shape (rows of the table,).
        rows: Their predictors.
        levels: For each grouping, the level of each row; levels past the training ones are new.
    """

    def __init__(self, predictor: Predictor, frame: pd.DataFrame, scale: str, field: bool, groups: bool):
        self.predictor, self.scale, self.field = predictor, scale, field
        encoding, trials = predictor.encoding, scale == "observation"
        known = predictor.group_levels if groups else {}
        table = inputs.select(frame, encoding.roles(field=field, trials=trials) | {"groups": list(known)})
        self.usable = table.notna().all(axis=1).to_numpy(dtype=bool, copy=True)
        if not self.usable.any():
            return
        rows = encoding.rows(table[self.usable], field=field, trials=trials)
        undefined, reason = encoding.undefined(rows, table.index[self.usable])
        if reason:
            warnings.warn(f"No prediction where {reason}.", FitWarning, stacklevel=4)
            self.usable[self.usable] = ~undefined
        kept = pd.Index(encoding.covariates.names).get_indexer(predictor.terms)
        defined = ~undefined
        self.rows = Rows(
            rows.X[np.ix_(defined, kept)], rows.points[defined], rows.offset[defined], rows.trials[defined]
        )
        self.levels = [
            pd.factorize(np.concatenate([np.array(seen, object), columns.labels(table[name][self.usable])]))[
                0
            ][len(seen) :]
            for name, seen in known.items()
        ]

    def __len__(self) -> int:
        return int(self.usable.sum())

    def parts(self, at: slice | np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The linear predictor's mean in each draw, shape (rows, S), and the variances still to be drawn.

        The first variance belongs to the site, and each of the others to a new level of a grouping.
        """
        draws = self.predictor.draws
        eta = self.rows.X[at] @ draws["beta"].T + self.rows.offset[at, None]
        variances = []
        for k, level in enumerate(self.levels):
            effects = draws[f"group_effect_{k}"].T
            is_new = level[at, None] >= len(effects)
            eta += np.where(is_new, 0, effects.take(level[at], axis=0, mode="clip"))
            variances.append(is_new * draws[f"group_sd_{k}"] ** 2)
        if not self.field:
            return eta, [np.zeros((len(eta), 1)), *variances]
        field = self.predictor.field
        features = field.kriging.features((self.rows.points[at] - field.centre) / field.extent)
        eta += features @ draws["field_weight"].T
        eta, at_site = self._with_left_out(eta, self.predictor.left_out_variance(left_out_share(features)))
        return eta, [at_site, *variances]

    def _with_left_out(self, eta: np.ndarray, left_out: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Add the left-out field without counting twice what the fit has already taken up."""
        predictor, family = self.predictor, self.predictor.family
        in_training = predictor.left_out_variance(predictor.field.training_share)
        if "nugget_sd" in predictor.draws:
            return eta, predictor.draws["nugget_sd"] ** 2 + np.maximum(left_out - in_training, 0)
        if self.scale == "observation" and family.has_dispersion:
            return eta, np.maximum(left_out - in_training, 0)
        # The fitted mean is already an average over the left-out field, so that average is undone first.
        if family.link == "log":
            return eta - in_training / 2, left_out
        if family.link == "logit":
            return eta * np.sqrt(1 + _LOGIT_ATTENUATION * in_training), left_out
        return eta, left_out


class MarginalDraws:
    """Draws for summaries of single rows, as a function of a slice of rows.

    Every row gets the same random numbers, so its summary does not depend on the rest of the table and
    maps carry no speckle. `means` collects the rows' means without the noise of drawing observations.
    """

    def __init__(self, new: NewRows, seed: int) -> None:
        self.new, self.random = new, np.random.default_rng(seed)
        count = new.predictor.num_draws
        normals = ndtri((np.arange(count) + 0.5) / count)
        self.normals = self.random.permutation(normals / (normals.std() or 1))
        self.start = self.random.bit_generator.state
        self.means = np.empty(len(new))

    def __call__(self, at: slice) -> np.ndarray:
        new, family, sites = self.new, self.new.predictor.family, self.new.predictor.sites
        eta, variances = new.parts(at)
        eta += np.sqrt(sum(variances[1:], start=variances[0])) * self.normals
        trials = new.rows.trials[at]
        values = eta if new.scale == "link" else family.mean(eta, sites, trials[:, None])
        self.means[at] = values.mean(axis=1)
        if new.scale == "observation":
            for row, count in enumerate(trials):
                self.random.bit_generator.state = self.start
                values[row] = family.draw(self.random, eta[row], sites, count)
        return values


def joint_draws(new: NewRows, seed: int) -> np.ndarray:
    """Draws of all rows together, shape (rows, S). Rows at one site, or in one new level, share its noise."""
    family, sites, count = new.predictor.family, new.predictor.sites, new.predictor.num_draws
    site_of_row = np.unique(new.rows.points, axis=0, return_inverse=True)[1].ravel() if new.field else None
    owners = [np.zeros(len(new), int) if site_of_row is None else site_of_row, *new.levels]
    random = np.random.default_rng(seed)
    values = np.empty((len(new), count))
    for at in row_chunks(len(new), count, 2**20):
        eta, variances = new.parts(at)
        for k, (variance, owner) in enumerate(zip(variances, owners, strict=True)):
            distinct, which = np.unique(owner[at], return_inverse=True)
            normals = [np.random.default_rng([seed, k + 1, one]).standard_normal(count) for one in distinct]
            eta += np.sqrt(variance) * np.array(normals)[which]
        values[at] = on_scale(
            family, eta, sites, scale=new.scale, trials=new.rows.trials[at, None], random=random
        )
    return values
