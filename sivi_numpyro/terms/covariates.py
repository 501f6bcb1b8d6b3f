"""What smooths and series share: the origin of their `by`, and the labels of their covariate."""

import numpy as np
import pandas as pd

from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.formula.parsing import Call
from sivi_numpyro.terms.base import Training
from sivi_numpyro.terms.multiplier import Multiplier


def learn_by(call: Call, training: Training) -> Multiplier:
    """The `by` of a call. It is centred if the same term without `by` is there to be the effect at zero."""
    plain = (one for one in training.calls if one.function == call.function and "by" not in one.options)
    centred = any(call.arguments[0] in one.arguments for one in plain)
    return Multiplier.learn(call.options["by"], training, centred)


def as_index(covariate: Expression, values: np.ndarray) -> pd.Index:
    """Some of a covariate's numbers (n,) as labels, which are dates if its column holds dates."""
    is_date = covariate.units.get(covariate.name) == "date"
    return pd.Index(pd.to_datetime(values, unit="D") if is_date else values, name=covariate.name)
