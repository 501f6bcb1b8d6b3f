"""Reference posteriors from long runs of NumPyro's own NUTS, and the distance of other draws from them.

    python -m benchmarks.truth [MODEL ...]

Nothing of sivi_numpyro takes part in these runs. They are computed in float64 and kept on disk.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_median
from numpyro.infer.util import constrain_fn, potential_energy, unconstrain_fn
from scipy.special import softmax

from benchmarks import records
from benchmarks.models import MODELS

PROBABILITIES = np.arange(1, 200) / 200
# The worst scalar latent must meet each: KS distance, mean error in sds, ratio of 95% interval widths.
BARS = {"ks": 0.05, "mean": 0.12, "narrowest": 0.88, "widest": 1.12}


def columns(draws, sites):
    return np.hstack([np.reshape(draws[site], (len(draws[site]), -1)) for site in sites]).astype(float)


def describe(draws):
    """Quantiles and moments of every scalar that varies (a Cholesky factor has fixed entries)."""
    sites = sorted(draws)
    table = columns(draws, sites)
    varies = table.std(0) > 0
    table = table[:, varies]
    quantiles = np.quantile(table, PROBABILITIES, axis=0)
    return {
        "sites": sites,
        "varies": varies,
        "mean": table.mean(0),
        "sd": table.std(0),
        "quantiles": quantiles,
    }


def errors(draws, truth):
    """The four figures of `BARS`."""
    sites, quantiles = list(map(str, truth["sites"])), truth["quantiles"]
    if "varies" not in truth and sum(np.size(draws[site][0]) for site in sites) > quantiles.shape[1]:
        # References of large models keep 100 evenly spaced scalars of each site that has over 200.
        flat = {site: np.reshape(draws[site], (len(draws[site]), -1)) for site in sites}
        draws = {
            s: x[:, np.linspace(0, x.shape[1] - 1, 100).astype(int)] if x.shape[1] > 200 else x
            for s, x in flat.items()
        }
    table = columns(draws, sites)
    table = np.sort(table[:, truth["varies"]] if "varies" in truth else table, axis=0)
    below = np.array([np.searchsorted(x, q) for x, q in zip(table.T, quantiles.T, strict=True)]) / len(table)
    widths = np.ptp(np.quantile(table, [0.025, 0.975], axis=0), axis=0) / (quantiles[194] - quantiles[4])
    return {
        "ks": float(abs(below - PROBABILITIES).max()),
        "mean": float((abs(table.mean(0) - truth["mean"]) / truth["sd"]).max()),
        "narrowest": float(widths.min()),
        "widest": float(widths.max()),
    }


def meets_bars(figures):
    upper = all(figures[name] <= BARS[name] for name in ("ks", "mean", "widest"))
    return upper and figures["narrowest"] >= BARS["narrowest"]


def reference(name):
    path = records.RUNS / "reference" / f"{name}.npz"
    if not path.exists():
        with jax.enable_x64(True), records.writing(path) as temporary:
            np.savez(temporary, **_long_nuts(name))
    return dict(np.load(path))


def importance_sample(model, args, rough_draws, count=6000):
    """Posterior draws by resampling, in float64, from a widened Gaussian fit to `rough_draws`."""
    with jax.enable_x64(True):
        args = jax.tree.map(lambda x: jnp.asarray(x, float), args)
        first = {site: jnp.asarray(values[0], float) for site, values in rough_draws.items()}
        unravel = ravel_pytree(first)[1]
        flatten = jax.jit(jax.vmap(lambda draw: ravel_pytree(unconstrain_fn(model, args, {}, draw))[0]))
        free = np.asarray(flatten(rough_draws), float)
        z = np.random.default_rng(0).normal(size=(count, free.shape[1]))
        points = np.mean(free, axis=0) + 1.02 * z @ np.linalg.cholesky(np.cov(free.T)).T

        @jax.jit
        def energies(points, args):
            return jax.lax.map(lambda x: potential_energy(model, args, {}, unravel(x)), points, batch_size=20)

        weights = softmax((z**2).sum(1) / 2 - np.asarray(energies(points, args)))
        if (ess := 1 / np.sum(weights**2)) < count / 2:
            raise RuntimeError(f"Only {ess:.0f} of {count} importance draws are effective.")
        picked = points[np.searchsorted(weights.cumsum(), (np.arange(10 * count) + 0.5) / (10 * count))]
        return jax.device_get(jax.jit(jax.vmap(lambda x: constrain_fn(model, args, {}, unravel(x))))(picked))


def _long_nuts(name):
    model, kwargs = MODELS[name]()
    kernel = NUTS(
        model,
        dense_mass=name in ("huge_units", "tiny_units", "collinear", "flat_priors", "dose_response"),
        regularize_mass_matrix=name not in ("tiny_units", "huge_units", "collinear"),
        target_accept_prob=0.99 if name == "horseshoe" else 0.9,
        init_strategy=init_to_median,
    )
    mcmc = MCMC(
        kernel, num_warmup=2000, num_samples=20_000 if name == "latents_2000" else 40_000, progress_bar=False
    )
    mcmc.run(jax.random.key(0), extra_fields=("diverging",), **kwargs)
    draws = jax.device_get(mcmc.get_samples())
    truth = describe(draws)
    ess = effective_sample_size(columns(draws, truth["sites"])[None][..., truth["varies"]])
    return truth | {"min_ess": ess.min(), "divergences": int(mcmc.get_extra_fields()["diverging"].sum())}


if __name__ == "__main__":
    for name in sys.argv[1:] or MODELS:
        truth = reference(name)
        print(f"{name:18} least ESS {truth['min_ess']:7.0f}, divergences {truth['divergences']}", flush=True)
