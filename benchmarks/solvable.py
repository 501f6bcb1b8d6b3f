"""Generated problems whose marginal posteriors are known by quadrature or in closed form.

Each generator takes a random generator and its settings, and returns the model, its arguments and
{site: the true distribution function of the site's first element}. NumPy and SciPy alone find the truths.
"""

from functools import partial
from itertools import product

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats
from scipy.integrate import cumulative_trapezoid


def cdf_on(grid, density):
    total = cumulative_trapezoid(density, grid, initial=0)
    return partial(np.interp, xp=grid, fp=total / total[-1])


def marginals(log_density):
    """Both distribution functions of a density on the plane, on grids that close in on its mass."""
    grids = [np.sinh(np.linspace(-12, 12, 241))] * 2
    for _ in range(4):
        with np.errstate(all="ignore"):
            values = np.nan_to_num(log_density(grids[0][:, None], grids[1][None]), nan=-np.inf)
        density = np.exp(values - values.max())
        margins = np.trapezoid(density, grids[1], axis=1), np.trapezoid(density, grids[0], axis=0)
        cdfs = [cdf_on(grid, margin) for grid, margin in zip(grids, margins, strict=True)]
        levels = special.ndtr(np.linspace(-4.5, 4.5, 120))
        grids = [np.union1d(x, np.interp(levels, cdf(x), x)) for x, cdf in zip(grids, cdfs, strict=True)]
    return cdfs


def _line(x, y, slope_prior, likelihood):
    a, b = numpyro.sample("a", dist.Normal(0, 10)), numpyro.sample("b", slope_prior)
    with numpyro.plate("rows", len(x)):
        numpyro.sample("y", likelihood(a + b * numpyro.subsample(x, 0)), obs=numpyro.subsample(y, 0))


def rare_level(rng, rows, members, events):
    """Counts, with an indicator of a few rows that hold few events between them."""
    x = (np.arange(rows) < members).astype("float32")
    y = np.where(x, np.arange(rows) < events, rng.poisson(2, rows))

    def log_density(a, b):
        likelihood = y.sum() * a + events * b - (rows - members) * np.exp(a) - members * np.exp(a + b)
        return likelihood - (a**2 + b**2) / 200

    model = partial(_line, slope_prior=dist.Normal(0, 10), likelihood=lambda eta: dist.Poisson(jnp.exp(eta)))
    return model, (x, y), dict(zip("ab", marginals(log_density), strict=True))


def separation(rng, rows, overlap, prior):
    """A logistic regression whose classes are apart, or meet only at one value of the covariate."""
    x = rng.choice([-2.0, -1.0, 0.0, 1.0] if overlap else [-2.0, -1.0, 1.0, 2.0], rows).astype("float32")
    y = np.where(x == 0, rng.integers(2, size=rows), x > 0)
    cells, counts = np.unique(np.column_stack([x, y]), axis=0, return_counts=True)
    ours, scipys = {"normal": (dist.Normal, stats.norm), "cauchy": (dist.Cauchy, stats.cauchy)}[prior]

    def log_density(a, b):
        terms = (
            n * special.log_expit((2 * y - 1) * (a + b * x)) for (x, y), n in zip(cells, counts, strict=True)
        )
        return sum(terms) - a**2 / 200 + scipys(0, 5).logpdf(b)

    model = partial(_line, slope_prior=ours(0, 5), likelihood=lambda eta: dist.Bernoulli(logits=eta))
    return model, (x, y), dict(zip("ab", marginals(log_density), strict=True))


def _normal_hierarchy(y, form):
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("groups", len(y)):
        if form == "centred":
            theta = numpyro.sample("theta", dist.Normal(mu, tau))
        elif form == "non-centred":
            theta = numpyro.deterministic("theta", mu + tau * numpyro.sample("z", dist.Normal()))
        else:
            theta = numpyro.sample("theta", dist.Normal().mask(False))
            numpyro.factor("prior", dist.Normal(mu, tau).log_prob(theta))
        numpyro.sample("y", dist.Normal(theta, 1), obs=y)


def hierarchy(rng, rows, tau, form):
    """Normal group means. The form "by hand" is centred, with a prior that `fit` cannot read off the site."""
    y, grid = rng.normal(rng.normal(1, tau, rows), 1), np.geomspace(1e-5, 30, 1500)
    variance = grid**2 + 1
    log_density = (
        stats.halfcauchy(scale=5).logpdf(grid)
        - ((rows - 1) * np.log(variance) + rows * y.var() / variance) / 2
        + stats.norm(0, np.sqrt(25 + variance / rows)).logpdf(y.mean())
    )
    density = np.exp(log_density - log_density.max())
    mu_variance = 1 / (rows / variance + 1 / 25)
    mu_mean, kept = mu_variance * y.sum() / variance, grid**2 / variance

    def mixture(mean, variance):
        law, weights = stats.norm(mean, np.sqrt(variance)), density * np.gradient(grid)
        return lambda x: law.cdf(x[:, None]) @ weights / weights.sum()

    truths = {
        "tau": cdf_on(grid, density),
        "mu": mixture(mu_mean, mu_variance),
        "theta": mixture(kept * y[0] + (1 - kept) * mu_mean, kept + (1 - kept) ** 2 * mu_variance),
    }
    return partial(_normal_hierarchy, form=form), (y,), truths


def gamma_hierarchy(rng, rows, shape):
    """Counts whose rates vary about their mean by a gamma law of unknown shape, centred."""
    y, grid = rng.poisson(4 * rng.gamma(shape, 1 / shape, rows)), np.geomspace(1e-2, 1e6, 3000)

    def model(y):
        shape = numpyro.sample("shape", dist.LogNormal(1, 2))
        with numpyro.plate("groups", len(y)):
            numpyro.sample("y", dist.Poisson(4 * numpyro.sample("rate", dist.Gamma(shape, shape))), obs=y)

    log_density = stats.nbinom(grid, grid / (grid + 4)).logpmf(y[:, None]).sum(0)
    log_density += stats.lognorm(2, scale=np.e).logpdf(grid)
    return model, (y,), {"shape": cdf_on(grid, np.exp(log_density - log_density.max()))}


def heavy_tails(rng, rows, df):
    """The location and log scale of Student's t, from values recorded to half a unit and cut at 30."""
    y = np.clip(np.round(2 * rng.standard_t(df, rows) * 3) / 2, -30, 30).astype("float32")
    values, counts = np.unique(y, return_counts=True)

    def model(y):
        a, b = numpyro.sample("a", dist.Cauchy(0, 10)), numpyro.sample("b", dist.Normal(0, 2))
        numpyro.sample("y", dist.StudentT(df, a, jnp.exp(b)), obs=y)

    def log_density(a, b):
        precision = np.exp(-2 * b) / df
        misfit = sum(n * np.log1p((x - a) ** 2 * precision) for x, n in zip(values, counts, strict=True))
        return -(df + 1) / 2 * misfit - rows * b + stats.cauchy(0, 10).logpdf(a) - b**2 / 8

    return model, (y,), dict(zip("ab", marginals(log_density), strict=True))


def no_events(rng, rows, prior):
    """A probability of which no success has been seen, under a Beta prior that piles up at zero."""

    def model(y):
        numpyro.sample("y", dist.Bernoulli(numpyro.sample("p", dist.Beta(prior, 1.0))), obs=y)

    return model, (np.zeros(rows),), {"p": stats.beta(prior, 1 + rows).cdf}


def mean_at_zero(rng, rows, errors_below):
    """A mean that must be positive, from data whose average is some standard errors below zero."""
    y = rng.normal(size=rows)
    y -= y.mean() + errors_below / np.sqrt(rows)

    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.HalfNormal(1.0))), obs=y)

    centre, sd = y.sum() / (rows + 1), (rows + 1) ** -0.5
    return model, (y,), {"mean": stats.truncnorm(-centre / sd, np.inf, centre, sd).cdf}


def upper_end(rng, rows):
    """The upper end of a uniform law, whose posterior is densest at the largest value seen."""
    y = rng.uniform(0, 7, rows).astype("float32")

    def model(y):
        end = numpyro.sample("end", dist.Pareto(y.max(), 1.0))
        numpyro.sample("y", dist.Uniform(0, end, validate_args=False), obs=y)

    return model, (y,), {"end": stats.pareto(rows + 1, scale=y.max()).cdf}


def _each(kind, generator, **choices):
    settings = (dict(zip(choices, values, strict=True)) for values in product(*choices.values()))
    return {
        "-".join(map(str, (generator.__name__, *s.values()))): (kind, partial(generator, **s))
        for s in settings
    }


# {name: (kind, generator)}. Problems of one shape lie together, and share their compiled code.
PROBLEMS = {
    **_each("Rare levels", rare_level, rows=[200, 20_000, 200_000], members=[3, 150], events=[0, 2]),
    **_each("Separation", separation, prior=["normal"], rows=[20, 2000, 20_000], overlap=[False, True]),
    **_each("Separation", separation, prior=["cauchy"], rows=[20, 2000], overlap=[False, True]),
    **_each("Centred hierarchies", hierarchy, form=["centred"], rows=[20, 200], tau=[0.1, 0.3, 0.6, 1, 3]),
    **_each("Centred hierarchies", gamma_hierarchy, rows=[20], shape=[0.5, 3, 50]),
    **_each("Centred, by hand", hierarchy, form=["by hand"], rows=[20], tau=[0.1, 0.3, 0.6, 1, 3]),
    **_each("Non-centred hierarchies", hierarchy, form=["non-centred"], rows=[20, 200], tau=[0.1, 0.6, 1, 3]),
    **_each("Heavy tails", heavy_tails, rows=[20, 20_000], df=[0.7, 1.0, 3.0]),
    **_each("Boundaries", no_events, rows=[20, 20_000], prior=[0.3, 0.7]),
    **_each("Boundaries", mean_at_zero, rows=[20, 20_000], errors_below=[0, 3]),
    **_each("Boundaries", upper_end, rows=[20, 2000]),
}
