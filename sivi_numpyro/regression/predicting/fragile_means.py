"""Means that a few draws or a few rows make. Under a log link such a mean can have any size."""

import numpy as np
import pandas as pd

from sivi_numpyro.formula import columns
from sivi_numpyro.validation import warn

# A row's mean is fragile if its draws, weighted by their size, are worth fewer than this share of them.
_LEAST_EFFECTIVE = 0.01
# Draws can miss the tail that shows this. A log-normal whose mean is so many medians is far past that share.
_MOST_MEDIANS = 1000
# A total's mean is fragile if this share of the draws, the largest, makes this share of it.
_TOP_DRAWS, _THEIR_SHARE = 0.005, 0.1
# So it is if the largest rows, one in this many, make half of it, and are each this many times the others.
_ROWS_FOR_EACH, _OUTLYING = 500, 50
_ADVICE = "Report the median, and check whether those rows lie beyond the data."


def warn_of_rows(table: pd.DataFrame) -> None:
    """From the summaries of predictions that cannot be negative."""
    mean = table["mean"].to_numpy()
    is_fragile = (mean > 1.001 * table["upper"].to_numpy()) | (mean**2 < _LEAST_EFFECTIVE * table["sd"] ** 2)
    is_fragile |= (mean > _MOST_MEDIANS * table["median"]) & (table["lower"] > 0)
    if (is_fragile := np.asarray(is_fragile)).any():
        warn(f"In {columns.first_row(table.index, is_fragile)}, a few extreme draws make the mean. {_ADVICE}")


def warn_of_totals(
    totals: pd.DataFrame, owner: np.ndarray, weights: np.ndarray, by_row: pd.DataFrame
) -> None:
    """From draws (S, totals), each row's total and weight (n,), and the `mean` and `most` of its draws."""
    draws, by_draws, by_rows = totals.to_numpy(), [], []
    count = max(round(_TOP_DRAWS * len(draws)), 1)
    top = np.partition(draws, -count, axis=0)[-count:].sum(axis=0)
    # With few draws the top one is a larger share of them, even where all are equal.
    most = _THEIR_SHARE + 3 * (count / len(draws) - _TOP_DRAWS)
    is_fragile = (draws.min(axis=0) >= 0) & ~(top <= most * draws.sum(axis=0))
    means, excess = by_row["mean"].to_numpy(), weights * (by_row["most"] - by_row["mean"]).to_numpy()
    order = np.argsort(owner, kind="stable")
    sizes = np.bincount(owner, minlength=draws.shape[1])
    ends = np.cumsum(sizes)
    for k in np.flatnonzero(is_fragile | (sizes >= _OUTLYING)):
        rows = order[ends[k] - sizes[k] : ends[k]]
        if is_fragile[k]:
            rows = rows[np.argsort(-excess[rows])]
            by_draws.append((k, rows[~(excess[rows] < 0.1 * excess[rows[0]])]))
            continue
        rows = rows[np.argsort(-weights[rows] * means[rows])]
        few, rest = np.split(rows, [-(-len(rows) // _ROWS_FOR_EACH)])
        if weights[few] @ means[few] > weights[rest] @ means[rest] > 0:
            few = few[means[few] > _OUTLYING * means[rest].mean()]
            if len(few):
                by_rows.append((k, few))
    for cause, found in (("A few extreme draws", by_draws), ("A few extreme predictions", by_rows)):
        if found:
            which = columns.listed(str(totals.columns[k]) for k, _ in found)
            labels = columns.listed(dict.fromkeys(str(by_row.index[k]) for _, at in found for k in at[:50]))
            subject = "the total" if draws.shape[1] == 1 else f"the total for {which}"
            warn(f"{cause} make the mean of {subject}. They come from the rows {labels}. {_ADVICE}")
