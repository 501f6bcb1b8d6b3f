"""Models of other kinds than the spatial ones, written as users write them, with seeded data.

They guard the defaults against being tuned to one family of problems. Each entry of `MODELS` returns
`(model, kwargs)`.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints


def _regression(unit, correlation):
    rng = np.random.default_rng(1)
    shared = rng.normal(size=(200, 1))
    columns = 3 + np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * rng.normal(size=(200, 3))
    X = np.column_stack([np.ones(200), unit * columns])
    y = X @ [2 * unit, 1.0, -0.5, 0.3] + 0.2 * unit * rng.normal(size=200)

    def model(X, y):
        beta = numpyro.sample("beta", dist.Normal(0, jnp.array([10 * unit, 10, 10, 10])).to_event(1))
        sigma = numpyro.sample("sigma", dist.HalfNormal(5 * unit))
        numpyro.sample("y", dist.Normal(X @ beta, sigma), obs=y)

    return model, {"X": X, "y": y}


def huge_units():
    return _regression(1e5, 0.5)


def tiny_units():
    return _regression(1e-5, 0.5)


def collinear():
    return _regression(1e3, 0.99999)


def _hierarchy(groups, per_group, centred):
    rng = np.random.default_rng(2)
    group = np.repeat(np.arange(groups), per_group)
    y = 5 + 0.7 * rng.normal(size=groups)[group] + rng.normal(size=len(group))

    def model(group, y):
        mu = numpyro.sample("mu", dist.Normal(0, 10))
        tau = numpyro.sample("tau", dist.HalfNormal(2))
        sigma = numpyro.sample("sigma", dist.HalfNormal(2))
        with numpyro.plate("groups", groups):
            effect = numpyro.sample("effect", dist.Normal(mu, tau) if centred else dist.Normal())
        means = effect if centred else mu + tau * effect
        numpyro.sample("y", dist.Normal(means[group], sigma), obs=y)

    return model, {"group": group, "y": y}


def centred():
    return _hierarchy(40, 5, centred=True)


def non_centred():
    return _hierarchy(40, 5, centred=False)


def latents_2000():
    return _hierarchy(1997, 4, centred=True)


def varying_slopes():
    """Correlated intercepts and slopes, through a Cholesky factor."""
    rng = np.random.default_rng(3)
    group, x = np.repeat(np.arange(15), 10), rng.normal(size=150)
    effects = rng.multivariate_normal([1, -1], [[1, 0.4], [0.4, 0.5]], 15)
    y = effects[group, 0] + effects[group, 1] * x + 0.8 * rng.normal(size=150)

    def model(group, x, y):
        mean = numpyro.sample("mean", dist.Normal(0, 5).expand([2]))
        sds = numpyro.sample("sds", dist.Exponential(1).expand([2]))
        factor = numpyro.sample("factor", dist.LKJCholesky(2, 2))
        z = numpyro.sample("z", dist.Normal().expand([15, 2]))
        effects = mean + sds * (z @ factor.T)
        sigma = numpyro.sample("sigma", dist.Exponential(1))
        numpyro.sample("y", dist.Normal(effects[group, 0] + effects[group, 1] * x, sigma), obs=y)

    return model, {"group": group, "x": x, "y": y}


def gaussian_process():
    rng = np.random.default_rng(4)
    x = np.sort(rng.uniform(0, 10, 30))
    y = np.sin(x) + 0.3 * rng.normal(size=30)

    def model(x, y):
        length = numpyro.sample("length", dist.LogNormal(0, 1))
        amplitude = numpyro.sample("amplitude", dist.HalfNormal(2))
        noise = numpyro.sample("noise", dist.HalfNormal(1))
        kernel = amplitude**2 * jnp.exp(-0.5 * ((x[:, None] - x) / length) ** 2)
        numpyro.sample("y", dist.MultivariateNormal(0.0, kernel + noise**2 * jnp.eye(30)), obs=y)

    return model, {"x": x, "y": y}


def state_space():
    """Counts driven by a latent autoregression, written with `scan`."""
    rng = np.random.default_rng(5)
    level = np.zeros(60)
    for t in range(1, 60):
        level[t] = 0.8 * level[t - 1] + 0.4 * rng.normal()

    def model(y):
        mu = numpyro.sample("mu", dist.Normal(0, 3))
        rho = numpyro.sample("rho", dist.Uniform(-1, 1))
        sd = numpyro.sample("sd", dist.HalfNormal(1))

        def step(previous, count):
            level = numpyro.sample("level", dist.Normal(mu + rho * (previous - mu), sd))
            numpyro.sample("y", dist.Poisson(jnp.exp(level)), obs=count)
            return level, None

        scan(step, mu, y)

    return model, {"y": rng.poisson(np.exp(2.5 + level))}


def flat_priors():
    rng = np.random.default_rng(6)
    x = rng.uniform(0, 100, 15)

    def model(x, y):
        line = numpyro.sample("line", dist.ImproperUniform(constraints.real, (), (2,)))
        sigma = numpyro.sample("sigma", dist.ImproperUniform(constraints.positive, (), ()))
        numpyro.sample("y", dist.Normal(line[0] + line[1] * x, sigma), obs=y)

    return model, {"x": x, "y": 300 + 2 * x + 20 * rng.normal(size=15)}


def simplex():
    def model(counts):
        shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(8)))
        numpyro.sample("counts", dist.Multinomial(47, shares), obs=counts)

    return model, {"counts": np.array([20, 11, 7, 5, 3, 1, 0, 0])}


def ordered():
    rng = np.random.default_rng(7)
    x = rng.normal(size=80)

    def model(x, y):
        slope = numpyro.sample("slope", dist.Normal(0, 2))
        base = dist.Normal(0, 2).expand([4])
        cuts = numpyro.sample("cuts", dist.TransformedDistribution(base, dist.transforms.OrderedTransform()))
        numpyro.sample("y", dist.OrderedLogistic(slope * x, cuts), obs=y)

    return model, {"x": x, "y": np.digitize(x + rng.logistic(size=80), [-2, -0.5, 0, 2.5])}


def moving_support():
    def model(y):
        ceiling = numpyro.sample("ceiling", dist.Gamma(3, 1))
        level = numpyro.sample("level", dist.Uniform(0, ceiling))
        numpyro.sample("y", dist.Normal(level, 1), obs=y)

    return model, {"y": np.array([1.9, 2.8, 1.1])}


def rare_counts():
    """Many skewed latents at once: disease rates in small areas."""
    rng = np.random.default_rng(8)
    exposure = rng.uniform(0.5, 4, 60)

    def model(exposure, y):
        shape = numpyro.sample("shape", dist.LogNormal(0.5, 0.5))
        mean = numpyro.sample("mean", dist.LogNormal(0, 1))
        with numpyro.plate("areas", 60):
            rate = numpyro.sample("rate", dist.Gamma(shape, shape / mean))
            numpyro.sample("y", dist.Poisson(rate * exposure), obs=y)

    return model, {"exposure": exposure, "y": rng.poisson(exposure * rng.gamma(2, 0.5, 60))}


def robust_lasso():
    """Kinks in the prior and heavy tails in the likelihood."""
    rng = np.random.default_rng(9)
    X = rng.normal(size=(60, 20))

    def model(X, y):
        width = numpyro.sample("width", dist.HalfCauchy(1))
        beta = numpyro.sample("beta", dist.Laplace(0, width).expand([20]))
        freedom = numpyro.sample("freedom", dist.Gamma(2, 0.1))
        sigma = numpyro.sample("sigma", dist.HalfNormal(2))
        numpyro.sample("y", dist.StudentT(freedom, X @ beta, sigma), obs=y)

    return model, {"X": X, "y": X[:, :3] @ [2, -1, 0.5] + rng.standard_t(3, 60)}


def dose_response():
    """A nonlinear curve whose plateau the data barely reach."""
    rng = np.random.default_rng(10)
    dose = np.tile([0.0, 5, 10, 25, 50, 100], 4)

    def model(dose, y):
        top = numpyro.sample("top", dist.LogNormal(4, 1.5))
        half = numpyro.sample("half", dist.LogNormal(4, 1.5))
        sigma = numpyro.sample("sigma", dist.HalfNormal(20))
        numpyro.sample("y", dist.Normal(top * dose / (half + dose), sigma), obs=y)

    return model, {"dose": dose, "y": 120 * dose / (80 + dose) + 8 * rng.normal(size=24)}


def horseshoe():
    """One funnel per coefficient: more nonlinear directions than the guide has noise dimensions."""
    rng = np.random.default_rng(11)
    X = rng.normal(size=(80, 12))

    def model(X, y):
        overall = numpyro.sample("overall", dist.HalfNormal(0.5))
        local = numpyro.sample("local", dist.HalfCauchy(1).expand([12]))
        z = numpyro.sample("z", dist.Normal().expand([12]))
        numpyro.sample("y", dist.Normal(X @ (overall * local * z), 1), obs=y)

    return model, {"X": X, "y": X[:, :2] @ [1.5, -0.8] + rng.normal(size=80)}


MODELS = {
    build.__name__: build
    for build in (
        huge_units, tiny_units, collinear, centred, non_centred, varying_slopes, gaussian_process,
        state_space, flat_priors, simplex, ordered, moving_support, rare_counts, robust_lasso, dose_response,
        horseshoe, latents_2000,
    )
}  # fmt: skip
