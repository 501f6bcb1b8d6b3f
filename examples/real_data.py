"""Fit two real data sets with arrays, a basis and `sn.fit`, and predict held-out sites with intervals.

    python examples/real_data.py FOLDER [--only bluejay|modis]

FOLDER holds bluejay_2009.csv (lon, lat, count: the North American Breeding Bird Survey, as compiled by
Clark et al. 2018) and modis_lst.csv.gz (lon, lat, temp, test: NASA's MODIS, as split by Heaton et al. 2019).
"""

import argparse
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import sivi_numpyro as sn


def design(frame):
    """An intercept, and longitude and latitude as they come: `sn.fit` needs no rescaling."""
    return np.column_stack([np.ones(len(frame)), frame["lon"], frame["lat"]])


def fit_and_score(family, basis, train, test, response, method="sivi"):
    """Fit `train`, print how well `test` is predicted, and return the posterior and its RMSE."""
    model = sn.BasisSGLMM(family)
    arguments = design(train), basis(train[["lon", "lat"]])
    y = train[response].to_numpy()
    posterior = sn.fit(
        jax.random.key(0), model, *arguments, y=y, method=method, progress_bar=sys.stderr.isatty()
    )

    arguments = design(test), basis(test[["lon", "lat"]])
    rmse = sn.scores.rmspe(test[response], model.predict(posterior.draws, *arguments)["mean"])
    thinned = {name: values[::4] for name, values in posterior.draws.items()}
    new = model.predict(thinned, *arguments, scale="observation")
    coverage = sn.scores.coverage(test[response], new["lower"], new["upper"])
    print(f"  {method}: {posterior.seconds:.1f} s; RMSE {rmse:.4f}; 95% intervals cover {coverage:.1%}")
    return posterior, rmse


def bluejay(folder):
    routes = pd.read_csv(folder / "bluejay_2009.csv").sample(frac=1, random_state=0)
    train, test = routes.iloc[len(routes) // 5 :], routes.iloc[: len(routes) // 5]
    print(
        f"Blue Jay counts: {len(train):,} routes, {len(test):,} held out; negative binomial, Matern rank 50"
    )
    basis = sn.matern_basis(train[["lon", "lat"]], rank=50)
    sivi, sivi_rmse = fit_and_score("negbinomial", basis, train, test, "count")
    nuts, nuts_rmse = fit_and_score("negbinomial", basis, train, test, "count", method="nuts")
    print(f"  SIVI's RMSE differs from NUTS's by {sivi_rmse / nuts_rmse - 1:+.2%}")
    print(" ", sn.compare({"sivi": sivi, "nuts": nuts}).verdict)


def modis(folder):
    cells = pd.read_csv(folder / "modis_lst.csv.gz")
    train, test = cells[cells["test"] == 0], cells[cells["test"] == 1]
    print(f"Surface temperature: {len(train):,} cells, {len(test):,} under cloud; gamma, Moran rank 100")
    fit_and_score("gamma", sn.moran_basis(train[["lon", "lat"]], rank=100), train, test, "temp")


def main(argv=None):
    examples = {"modis": modis, "bluejay": bluejay}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", choices=examples)
    options = parser.parse_args(argv)
    for name in [options.only] if options.only else examples:
        start = time.perf_counter()
        try:
            examples[name](options.folder)
        except FileNotFoundError as error:
            parser.error(f"{error.filename} does not exist")
        print(f"  {time.perf_counter() - start:.1f} s in all")


if __name__ == "__main__":
    main()
