"""What a site's own visits say of whether it is occupied."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from sivi_numpyro.regression import rows
from sivi_numpyro.regression.building.observations import Observations
from sivi_numpyro.regression.options import Spec
from sivi_numpyro.regression.predicting import prediction
from sivi_numpyro.regression.predicting.new_rows import NewRows
from sivi_numpyro.regression.predicting.outcome import Detections, Outcome
from sivi_numpyro.regression.predicting.predictor import Predictor


def evidence(spec: Spec, predictors: Sequence[Predictor], seen: Observations, seed: int) -> Detections:
    """The log likelihood ratio of presence to absence at each site of `seen`, in each draw.

    It is Σ weight × log(1 - detection) over a site's visits, or infinite if any of them had a detection.
    """
    new = NewRows(Outcome(spec, predictors, "link", "detection"), seen.table, seed=seed)
    site, keys = pd.factorize(rows.key(spec, seen.table))
    prediction.require_room(new.num_draws, len(keys))
    log_ratios = np.zeros((len(keys) + 1, new.num_draws))
    for positions, log_odds in prediction.joint_draws(new):
        sites, which = np.unique(site[positions], return_inverse=True)
        adding = csr_array((seen.weights[positions], (which, np.arange(len(which)))))
        log_ratios[sites] -= adding @ np.logaddexp(0, log_odds)
    new.warn()
    log_ratios[site[seen.y > 0]] = np.inf
    return Detections(pd.Index(keys), log_ratios)
