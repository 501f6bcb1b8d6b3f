"""Time and peak memory of one large fit, in a new process.

    python -m benchmarks.large_terms species
    python -m benchmarks.large_terms tracts FOLDER

`species` counts twelve species at 400 sites, with three factors. `tracts` simulates ten years of cases on
the graph of New York's 1,921 census tracts, whose files are in FOLDER.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import sivi_numpyro as sn
from benchmarks import records


def species(rng: np.random.Generator) -> tuple[sn.SpatialGLMM, pd.DataFrame]:
    sites = pd.DataFrame(rng.uniform(0, 100, (400, 2)), columns=["x", "y"])
    fields = np.linalg.cholesky(np.exp(-2 * cdist(sites, sites) / 40)) @ rng.normal(size=(400, 3))
    eta = rng.normal(1, 0.5, 12) + fields @ rng.normal(0, 0.5, (3, 12))
    table = pd.concat([sites.assign(species=f"s{k}", eta=eta[:, k]) for k in range(12)], ignore_index=True)
    formula = "z ~ 0 + species + field(by=species, factors=3) - field()"
    return sn.SpatialGLMM(formula, "poisson", coords=("x", "y")), table


def tracts(rng: np.random.Generator, folder: Path) -> tuple[sn.SpatialGLMM, pd.DataFrame]:
    edges = pd.read_csv(folder / "nyc_pedestrian_edges.csv")
    ends, ids = pd.factorize(edges.to_numpy().ravel())
    links = np.zeros((len(ids), len(ids)))
    links[tuple(ends.reshape(-1, 2).T)] = 1
    values, vectors = np.linalg.eigh(np.diag((links + links.T).sum(axis=1)) - links - links.T)
    root = vectors[:, values > 1e-8] / np.sqrt(values[values > 1e-8])
    root /= np.sqrt(np.exp(np.log(np.square(root).sum(axis=1)).mean()))
    maps = 0.8 * rng.normal(size=(11, root.shape[1])) @ root.T + 0.6 * rng.normal(size=(11, len(ids)))
    for year in range(2, 11):
        maps[year] = 0.8 * maps[year - 1] + 0.6 * maps[year]
    table = pd.MultiIndex.from_product([range(2010, 2020), ids], names=["year", "id"]).to_frame(index=False)
    formula = "z ~ areas(id) + areas(id, time=year, dynamics='ar1')"
    eta = 1.5 + 0.5 * maps[0] + 0.4 * maps[1:]
    return sn.SpatialGLMM(formula, "poisson", neighbours=edges), table.assign(eta=eta.ravel())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", choices=("species", "tracts"))
    parser.add_argument("folder", type=Path, nargs="?", default=Path())
    options, rng = parser.parse_args(), np.random.default_rng(0)
    spec, table = species(rng) if options.job == "species" else tracts(rng, options.folder)
    table["z"], began, cpu = rng.poisson(np.exp(table.eta)), time.perf_counter(), time.process_time()
    fitted = spec.fit(table, progress_bar=False)
    seconds, cpu = time.perf_counter() - began, time.process_time() - cpu
    print(f"{fitted}\n{seconds:.0f} s, {cpu:.0f} CPU s, {records.peak_gb():.1f} GB")
    link = fitted.predict(table, scale="link")
    print(f"The intervals hold {table.eta.between(link['lower'], link['upper']).mean():.1%} of the links.")


if __name__ == "__main__":
    main()
