"""How often 95% intervals hold the truth, over data sets simulated from the model itself.

    python -m benchmarks.coverage [--replicates 200] [--rows 500] [--rank 20]

Parameters are drawn from the priors, so exact inference covers 95% of the time. Coverage outside the central
99% of its binomial distribution gets a star (a wide band, since a table holds many figures).
"""

import argparse
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.infer import Predictive
from scipy.stats import binom

import sivi_numpyro as sn


def coverage(family, replicates, rows, rank):
    rng = np.random.default_rng(0)
    coords, X = rng.uniform(size=(rows, 2)), np.column_stack([np.ones(rows), rng.uniform(-1, 1, (rows, 2))])
    basis = sn.matern_basis(coords, rank=rank)(coords)
    # The default prior, with sd 10 on the log scale, would simulate counts in the billions.
    model = sn.BasisSGLMM(family, priors=sn.Priors(beta=dist.Normal(0, 1), log_sigma2=dist.Normal(0, 1)))
    simulated = jax.device_get(Predictive(model, num_samples=replicates)(jax.random.key(0), X, basis))
    hits, warned = {}, 0
    for i, y in enumerate(simulated["y"]):
        posterior = sn.fit(i, model, X, basis, y=y, progress_bar=False)
        warned += not posterior.trusted
        for site, draws in posterior.draws.items():
            lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
            hits.setdefault(site, []).append((lower <= simulated[site][i]) & (simulated[site][i] <= upper))
    rates = {f"beta[{j}]": rate for j, rate in enumerate(np.mean(hits.pop("beta"), axis=0))}
    return rates | {site: np.mean(hit) for site, hit in hits.items()}, warned


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("families", nargs="*", default=["negbinomial", "gamma", "bernoulli"])
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--rows", type=int, default=500)
    parser.add_argument("--rank", type=int, default=20)
    options = parser.parse_args()
    warnings.simplefilter("ignore", sn.FitWarning)
    low, high = np.divide(binom.interval(0.99, options.replicates, 0.95), options.replicates)
    print(f"Binomial band: {low:.3f} to {high:.3f}")
    for family in options.families:
        rates, warned = coverage(family, options.replicates, options.rows, options.rank)
        cells = (f"{site} {rate:.3f}{'' if low <= rate <= high else '*'}" for site, rate in rates.items())
        print(f"{family}: {', '.join(cells)}; {warned} fits warned", flush=True)


if __name__ == "__main__":
    main()
