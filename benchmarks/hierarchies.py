"""The guide alone, under stock `SVI`, on hierarchies with few and with many latents.

    python -m benchmarks.hierarchies [--seed N] [MODEL ...]

It takes 5,000 steps of Adam at 0.001. The figure is the largest KS distance of any latent from a checked fit.
It exits with 1 if one is over 0.065. The checked fits are kept in benchmarks/runs/hierarchies.
"""

import argparse
import sys
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
from numpyro import factor, sample
from numpyro.infer import SVI
from scipy import signal, special

import sivi_numpyro as sn
from benchmarks import everyday_models, models, records, truth

BAR, DRAWS = 0.065, 12_000


def slopes(groups, rows, size, centred=False, binary=False):
    """Each group has `size` correlated coefficients, and `rows` normal or binary responses."""
    rng = np.random.default_rng([groups, rows, size])
    X = np.concatenate([np.ones((groups, rows, 1)), rng.normal(size=(groups, rows, size - 1))], axis=2)
    links = (X * (0.5 + rng.multivariate_normal(np.zeros(size), 0.3 + 0.4 * np.eye(size), (groups, 1)))).sum(
        2
    )

    def model(X, y):
        mean, sd = (
            sample("mean", dist.Normal(0, 2).expand([size])),
            sample("sd", dist.HalfNormal().expand([size])),
        )
        root = sd[:, None] * sample("root", dist.LKJCholesky(size, 2.0))
        if centred:
            effects = sample("effects", dist.MultivariateNormal(mean, scale_tril=root).expand([groups]))
        else:
            effects = mean + sample("z", dist.Normal().expand([groups, size])) @ root.T
        link = (X * effects[:, None]).sum(2)
        sample(
            "y",
            dist.Bernoulli(logits=link) if binary else dist.Normal(link, sample("noise", dist.HalfNormal())),
            obs=y,
        )

    return model, {"X": X, "y": rng.binomial(1, special.expit(links)) if binary else rng.normal(links)}


def nested(schools, classes, rows):
    """Counts in classes within schools, not centred."""
    rng = np.random.default_rng([schools, classes, rows])
    links = 1 + 0.7 * rng.normal(size=(schools, 1)) + 0.4 * rng.normal(size=(schools, classes))

    def model(y):
        level, sd = sample("level", dist.Normal(0, 3)), sample("sd", dist.HalfNormal().expand([2]))
        school = sd[0] * sample("school", dist.Normal().expand([schools, 1]))
        link = level + school + sd[1] * sample("class", dist.Normal().expand([schools, classes]))
        sample("y", dist.Poisson(jnp.exp(link)), obs=y)

    return model, {"y": rng.poisson(np.exp(links), (rows, schools, classes))}


def rates(areas):
    """Small counts whose rates share a gamma distribution."""
    rng = np.random.default_rng(areas)

    def model(y):
        shape, mean = sample("shape", dist.LogNormal(0.5, 1)), sample("mean", dist.LogNormal())
        sample("y", dist.Poisson(2 * sample("rate", dist.Gamma(shape, shape / mean).expand([areas]))), obs=y)

    return model, {"y": rng.poisson(2 * rng.gamma(1.5, 0.7, areas))}


def drifting(steps):
    """Small counts over a stationary autoregression whose correlation is unknown."""
    rng = np.random.default_rng(steps)

    def model(y):
        level, sd = sample("level", dist.Normal(0, 2)), sample("sd", dist.HalfNormal())
        rho = sample("rho", dist.Uniform(-1, 1))
        x = sample("x", dist.ImproperUniform(dist.constraints.real, (), (steps,)))
        first = dist.Normal(0, sd / jnp.sqrt(1 - rho**2)).log_prob(x[0])
        factor("steps", first + dist.Normal(rho * x[:-1], sd).log_prob(x[1:]).sum())
        sample("y", dist.Poisson(jnp.exp(level + x)), obs=y)

    return model, {"y": rng.poisson(np.exp(0.5 + signal.lfilter([0.3], [1, -0.85], rng.normal(size=steps))))}


def crossed(people, items):
    """Every person answers every item, and the few items are known far better than their sd."""
    rng = np.random.default_rng([people, items])

    def model(y):
        level, sd = sample("level", dist.Normal(0, 2)), sample("sd", dist.HalfNormal().expand([2]))
        person = sd[0] * sample("person", dist.Normal().expand([people, 1]))
        sample(
            "y",
            dist.Bernoulli(logits=level + person + sd[1] * sample("item", dist.Normal().expand([items]))),
            obs=y,
        )

    return model, {"y": rng.binomial(1, special.expit(rng.normal(size=(people, 1)) + rng.normal(size=items)))}


def latent_process(points):
    """Counts over a Gaussian process of unknown length scale, not centred."""
    rng = np.random.default_rng(points)
    places = rng.uniform(0, 10, (points, 2))
    distances = np.linalg.norm(places[:, None] - places, axis=2)

    def model(y):
        level, sd = sample("level", dist.Normal(0, 2)), sample("sd", dist.HalfNormal())
        root = jnp.linalg.cholesky(jnp.exp(-distances / sample("length", dist.LogNormal(0.5, 0.5))))
        sample(
            "y", dist.Poisson(jnp.exp(level + sd * root @ sample("z", dist.Normal().expand([points])))), obs=y
        )

    return model, {
        "y": rng.poisson(np.exp(rng.multivariate_normal(np.ones(points), 0.6 * np.exp(-distances / 2))))
    }


MODELS = {
    "6 binary slopes": partial(slopes, 6, 400, 2, binary=True),
    "8 slopes of 3": partial(slopes, 8, 30, 3),
    "8 centred slopes": partial(slopes, 8, 10, 2, centred=True),
    "15 slopes": models.varying_slopes,
    "40 means": models.non_centred,
    "8 by 4 nested": partial(nested, 8, 4, 5),
    "18 proportions": everyday_models.partial_pooling,
    "100 slopes": partial(slopes, 100, 10, 2),
    "200 binary slopes": partial(slopes, 200, 8, 2, binary=True),
    "150 centred slopes": partial(slopes, 150, 4, 2, centred=True),
    "30 by 8 nested": partial(nested, 30, 8, 2),
    "300 rates": partial(rates, 300),
    "5 by 40 nested": partial(nested, 5, 40, 3),
    "200 by 6 crossed": partial(crossed, 200, 6),
    "300 drifting": partial(drifting, 300),
    "Laplace effects": everyday_models.laplace_effects,
    "130 in a process": partial(latent_process, 130),
    "item response": everyday_models.item_response,
    "volatility": everyday_models.stochastic_volatility,
}


def checked(name, model, kwargs):
    path = records.RUNS / "hierarchies" / f"{name}.npz"
    if not path.exists():
        # A fit aims at an effective size of about 2,000, so several are pooled.
        fits = [sn.fit(seed, model, progress_bar=False, **kwargs) for seed in range(4)]
        if not all(one.trusted for one in fits):
            sys.exit(f"The checked fit of {name} is not trusted.")
        pooled = {site: np.concatenate([one.draws[site] for one in fits]) for site in fits[0].draws}
        with records.writing(path) as temporary:
            np.savez(temporary, **truth.describe(pooled))
    return dict(np.load(path))


def alone(model, kwargs, seed):
    guide, key = sn.SemiImplicitGuide(model), jax.random.key(seed)
    result = SVI(model, guide, optax.adam(1e-3), sn.SurrogateELBO()).run(
        key, 5000, progress_bar=False, **kwargs
    )
    return guide.sample_posterior(key, result.params, sample_shape=(DRAWS,))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="MODEL", help=", ".join(MODELS))
    parser.add_argument("--seed", type=int, default=0)
    options, distances = parser.parse_args(), []
    for name in options.names or MODELS:
        model, kwargs = MODELS[name]()
        known, began = checked(name, model, kwargs), time.process_time()
        distances.append(truth.errors(alone(model, kwargs, options.seed), known)["ks"])
        print(f"{name:20} KS {distances[-1]:.3f} {time.process_time() - began:5.1f} s", flush=True)
    sys.exit(max(distances) > BAR)


if __name__ == "__main__":
    main()
