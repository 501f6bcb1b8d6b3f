"""Markdown tables of the results, with the paper's figures (published.csv) in brackets beside ours."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from paper_repro.experiments import EXPERIMENTS, METHOD_NAMES, Profile

_NOT_RUN = "Not run."
_BLOCK = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
_PUBLISHED = pd.read_csv(Path(__file__).with_name("published.csv"), index_col=[0, 1, 2]).to_dict("index")
_PUBLISHED_COVERAGE = {"mh": 0.944, "hmc": 0.951, "paper": 0.925}


def _markdown(rows: Iterable[dict[str, object]]) -> str:
    table = pd.DataFrame(list(rows), dtype=object).fillna("")
    lines = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) if len(table) else _NOT_RUN


def _number(value: float, digits: int) -> str:
    return "" if pd.isna(value) else f"{value:,.{digits}f}"


def _span(values: pd.Series, digits: int = 2) -> str:
    low, high = _number(values.min(), digits), _number(values.max(), digits)
    return low if low == high else f"{low}–{high}"


def _with_error(values: pd.Series, digits: int) -> str:
    """The mean over data sets, with its standard error if there are several."""
    return " ± ".join(filter(None, (_number(values.mean(), digits), _number(values.sem(), digits))))


def _by_method(table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    return [
        (method, table[table["method"] == method])
        for method in METHOD_NAMES
        if method in set(table["method"])
    ]


def _beside(ours: str, key: tuple[str, str, str], column: str) -> str:
    if key not in _PUBLISHED:
        return ours
    theirs = _PUBLISHED[key][column]
    return f"{ours} [{theirs:,.0f}]" if column == "seconds" and theirs >= 10 else f"{ours} [{theirs:g}]"


def _score(runs: pd.DataFrame) -> str:
    failures = runs["error"].notna().sum()
    return _number(runs["score"].mean(), 3) + (f" ({failures} failed)" if failures else "")


def _seconds(runs: pd.DataFrame) -> str:
    return _number(runs["cpu_seconds"].mean(), 1) + ("†" if runs["compiled"].any() else "")


def _agreement(runs: pd.DataFrame) -> dict[str, object]:
    extremes = pd.concat([runs["narrowest"], runs["widest"]])
    return {
        "Worst mean error": _number(runs["mean_error"].max(), 2),
        "Median width": _number(runs["width"].median(), 2),
        "All widths": _span(extremes),
    }


def _scenarios(table: pd.DataFrame, cell: Callable[[pd.DataFrame], str], column: str) -> str:
    rows = []
    for (family, nu, phi), runs in table.groupby(["family", "smoothness", "length_scale"], sort=False):
        cells = {
            METHOD_NAMES[method]: _beside(cell(own), ("simulation", f"{family} {nu} {phi}", method), column)
            for method, own in _by_method(runs)
        }
        rows.append({"Family": family, "ν": nu, "φ": phi, **cells})
    return _markdown(rows)


def _speed_ups(table: pd.DataFrame) -> str:
    """Ratios of CPU time within a data set, as their range over a family's data sets."""
    seconds = table.pivot(
        index=["family", "smoothness", "length_scale", "replicate"], columns="method", values="cpu_seconds"
    ).reindex(columns=list(METHOD_NAMES))
    rows = []
    for family in table["family"].unique():
        row, own = {"Family": family}, seconds.loc[family]
        theirs = pd.Series(
            {key[1:]: value["seconds"] for key, value in _PUBLISHED.items() if key[1].startswith(family)}
        ).unstack()
        for fast in ("paper", "default"):
            for slow in ("mh", "hmc"):
                published = f" [{_span(theirs[slow] / theirs[fast], 1)}]" if fast == "paper" else ""
                row[f"{METHOD_NAMES[slow]} / {METHOD_NAMES[fast]}"] = (
                    _span(own[slow] / own[fast], 1) + published
                )
        rows.append(row)
    return _markdown(rows)


def _quantiles(table: pd.DataFrame) -> str:
    def quartiles(runs: pd.DataFrame) -> str:
        return " / ".join(_number(value, 1) for value in runs["cpu_seconds"].quantile([0.25, 0.5, 0.75]))

    return _markdown(
        {"Family": family, **{METHOD_NAMES[method]: quartiles(own) for method, own in _by_method(runs)}}
        for family, runs in table.groupby("family", sort=False)
    )


def _posteriors(table: pd.DataFrame) -> str:
    return _markdown(
        {
            "Method": METHOD_NAMES[method],
            **_agreement(runs),
            "Coverage": _with_error(runs["coverage"], 3),
            "Steps": _span(runs["steps"], 0),
            "Least ESS": _span(runs["min_ess"], 0),
            "Converged": f"{runs['converged'].eq(True).sum()} of {len(runs)}",
        }
        for method, runs in _by_method(table)
    )


def _coverage(table: pd.DataFrame) -> str:
    reference = table[table["method"] == "hmc"].set_index("replicate")["coverage"]
    table = table.assign(gap=table["coverage"] - table["replicate"].map(reference))
    return _markdown(
        {
            "Method": METHOD_NAMES[method],
            "Replicates": runs["coverage"].count(),
            "Coverage": _with_error(runs["coverage"], 3),
            "The paper's": _PUBLISHED_COVERAGE.get(method, ""),
            "Less HMC's": "" if method == "hmc" else _with_error(runs["gap"], 3),
            **_agreement(runs),
            "Median width": _with_error(runs["width"], 2),
        }
        for method, runs in _by_method(table)
    )


def _settings(name: str, table: pd.DataFrame) -> str:
    return _markdown(
        {
            "Setting": setting,
            "Method": METHOD_NAMES[method],
            "RMSPE": _beside(_score(runs), (name, str(setting), method), "score"),
            "CPU seconds": _beside(_seconds(runs), (name, str(setting), method), "seconds"),
            "Steps": _span(runs["steps"], 0),
            **_agreement(runs),
            **({"Coverage": _number(runs["coverage"].mean(), 3)} if name == "pilot_scales" else {}),
        }
        for setting, group in table.groupby("setting", sort=False)
        for method, runs in _by_method(group)
    )


def _thresholds(table: pd.DataFrame) -> str:
    return _markdown(
        {"Family": family, "ν": nu, "φ": phi}
        | {
            setting: f"{_score(own)} in {_seconds(own)} s"
            for setting, own in runs.groupby("setting", sort=False)
        }
        for (family, nu, phi), runs in table.groupby(["family", "smoothness", "length_scale"], sort=False)
    )


def _stability(table: pd.DataFrame) -> str:
    def variation(values: pd.Series) -> str:
        return _number(100 * values.std() / np.abs(values.mean()), 4)

    return _markdown(
        {
            "Method": METHOD_NAMES[method],
            "Seeds": len(runs),
            "Mean RMSPE": _number(runs["score"].mean(), 4),
            "CV of RMSPE, %": variation(runs["score"]),
            "Mean final bound": _number(-runs["final_loss"].mean(), 1),
            "CV of bound, %": variation(runs["final_loss"]),
            **_agreement(runs),
        }
        for method, runs in _by_method(table)
    )


def _inventory(results: dict[str, pd.DataFrame], profile: Profile) -> str:
    rows = []
    for name, plan in EXPERIMENTS.items():
        planned = pd.Series([run.method for _, run in plan(profile)]).value_counts()
        done = results[name]["method"].value_counts() if name in results else pd.Series()
        cells = {METHOD_NAMES[m]: f"{done.get(m, 0)} of {planned[m]}" for m in METHOD_NAMES if m in planned}
        rows.append({"Experiment": f"`{name}`", **cells})
    return _markdown(rows)


def _shared_replicates(table: pd.DataFrame) -> pd.DataFrame:
    """Only the data sets that all of a scenario's methods have fitted, so that its cells are comparable."""
    scenario = ["family", "smoothness", "length_scale"]
    methods = table.groupby(scenario)["method"].transform("nunique")
    return table[table.groupby([*scenario, "replicate"])["method"].transform("nunique") == methods]


def all_tables(results: dict[str, pd.DataFrame], profile: Profile) -> dict[str, str]:
    """Every table, by the name that marks its place on the page."""
    makers: dict[str, tuple[str, Callable[[pd.DataFrame], str]]] = {
        "scores": ("simulation", lambda table: _scenarios(table, _score, "score")),
        "seconds": ("simulation", lambda table: _scenarios(table, _seconds, "seconds")),
        "speed_ups": ("simulation", _speed_ups),
        "quantiles": ("simulation", _quantiles),
        "posteriors": ("simulation", _posteriors),
        "coverage": ("coverage", _coverage),
        "coverage_small": ("coverage_small", _coverage),
        "thresholds": ("thresholds", _thresholds),
        "stability": ("stability", _stability),
    }
    tables = {"inventory": _inventory(results, profile)}
    if "simulation" in results:
        results = results | {"simulation": _shared_replicates(results["simulation"])}
    tables |= {
        key: make(results[name]) if name in results else _NOT_RUN for key, (name, make) in makers.items()
    }
    for name in ("bluejay", "temperature", "pilot_scales", "sensitivity", "sizes"):
        tables[name] = _settings(name, results[name]) if name in results else _NOT_RUN
    return tables


def fill(page: str, tables: dict[str, str]) -> str:
    """Replace what lies between each `<!-- table: NAME -->` and the next `<!-- end -->`."""
    return _BLOCK.sub(lambda block: f"{block[1]}\n{tables[block[2]]}\n\n{block[3]}", page)
