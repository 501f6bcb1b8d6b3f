"""Fifteen models that are not spatial, of the kinds in NumPyro's examples, with seeded data.

Each entry of `MODELS` returns `(model, kwargs)`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.experimental.ode import odeint
from numpyro import deterministic, factor, plate, sample
from numpyro.contrib.control_flow import scan
from scipy import integrate, special

from benchmarks.models import gaussian_process, horseshoe, varying_slopes


def hidden_markov():
    """Two regimes of counts over 300 steps, summed out by the forward algorithm."""
    rng, states = np.random.default_rng(20), [0]
    for _ in range(299):
        states.append(states[-1] if rng.random() < 0.9 else 1 - states[-1])

    def model(y):
        moves = jnp.log(sample("moves", dist.Dirichlet(jnp.ones((2, 2)))))
        rates = jnp.cumsum(sample("rises", dist.LogNormal(1, 1).expand([2])))
        emitted = dist.Poisson(rates).log_prob(y[:, None])

        def forward(belief, step):
            return jax.nn.logsumexp(belief[:, None] + moves, axis=0) + step, None

        factor("y", jax.nn.logsumexp(jax.lax.scan(forward, emitted[0], emitted[1:])[0]))

    return model, {"y": rng.poisson(np.array([2, 7])[states])}


def stochastic_volatility():
    rng = np.random.default_rng(21)

    def model(y):
        step, freedom = sample("step", dist.Exponential(20)), sample("freedom", dist.Gamma(2, 0.1))
        level = sample("level", dist.GaussianRandomWalk(step, len(y)))
        sample("y", dist.StudentT(freedom, 0, jnp.exp(level)), obs=y)

    return model, {"y": np.exp(np.cumsum(0.2 * rng.normal(size=250))) * rng.standard_t(8, 250)}


def ordinal():
    rng = np.random.default_rng(22)
    X = rng.normal(size=(500, 4))

    def model(X, y):
        slopes = sample("slopes", dist.Normal(0, 2).expand([4]))
        spaced = dist.TransformedDistribution(
            dist.Normal(0, 2).expand([4]), dist.transforms.OrderedTransform()
        )
        sample("y", dist.OrderedLogistic(X @ slopes, sample("cuts", spaced)), obs=y)

    return model, {"X": X, "y": np.digitize(X @ [1, -0.5, 0, 0.3] + rng.logistic(size=500), [-2, -0.5, 1, 3])}


def mixture():
    """Three normal components that overlap, kept in order."""
    rng = np.random.default_rng(23)
    part = rng.choice(3, 400, p=[0.5, 0.3, 0.2])

    def model(y):
        shares = sample("shares", dist.Dirichlet(jnp.full(3, 3.0)))
        means = sample("means", dist.ImproperUniform(dist.constraints.ordered_vector, (), (3,)))
        factor("means_prior", dist.Normal(0, 5).log_prob(means).sum())
        parts = dist.Normal(means, sample("sds", dist.LogNormal(0, 0.5).expand([3])))
        sample("y", dist.MixtureSameFamily(dist.Categorical(shares), parts), obs=y)

    return model, {"y": rng.normal(np.array([-3, 0, 4])[part], np.array([1, 0.7, 1.3])[part])}


def predator_prey():
    """Lotka and Volterra's equations, through JAX's adaptive solver."""
    rng, times = np.random.default_rng(24), np.arange(20.0)

    def change(sizes, _, rates):
        prey, predators = sizes
        return jnp.stack([(rates[0] - rates[1] * predators) * prey, (rates[3] * prey - rates[2]) * predators])

    def model(y):
        first = sample("first", dist.LogNormal(jnp.log(10), 1).expand([2]))
        rates = sample("rates", dist.LogNormal(jnp.log(jnp.array([0.7, 0.04, 0.7, 0.04])), 0.4))
        sizes = odeint(change, first, jnp.asarray(times), rates, rtol=1e-5, atol=1e-5, mxstep=1000)
        sample("y", dist.LogNormal(jnp.log(sizes), sample("noise", dist.LogNormal(-1, 1).expand([2]))), obs=y)

    def exact(z, _):
        return (0.55 - 0.028 * z[1]) * z[0], (0.024 * z[0] - 0.8) * z[1]

    return model, {"y": integrate.odeint(exact, [30, 5], times) * np.exp(0.25 * rng.normal(size=(20, 2)))}


def neural_network():
    """One hidden layer of five units. Its weights have many equal modes, so only the curve is judged."""
    rng = np.random.default_rng(25)
    x = np.linspace(-1, 1, 60)

    def model(x, y):
        inner = sample("inner", dist.Normal(0, 2).expand([2, 5]))
        outer = sample("outer", dist.Normal().expand([5]))
        curve = jnp.tanh(x[:, None] * inner[0] + inner[1]) @ outer
        deterministic("curve", curve[::6])
        sample("y", dist.Normal(curve, sample("noise", dist.HalfNormal(0.5))), obs=y)

    return model, {"x": x, "y": np.sin(3 * x) + 0.25 * rng.normal(size=60)}


def logistic():
    rng = np.random.default_rng(26)
    X = rng.normal(size=(2000, 15)) + rng.normal(size=(2000, 1))

    def model(X, y):
        logits = sample("level", dist.Normal(0, 5)) + X @ sample("slopes", dist.Normal().expand([15]))
        sample("y", dist.Bernoulli(logits=logits), obs=y)

    return model, {"X": X, "y": rng.binomial(1, special.expit(X @ rng.normal(0, 0.4, 15) - 1))}


def autoregression():
    """Second order, written with NumPyro's `scan`."""
    rng, y = np.random.default_rng(27), [0.0, 0.0]
    for _ in range(200):
        y.append(0.3 + 0.6 * y[-1] - 0.3 * y[-2] + 0.5 * rng.normal())

    def model(y):
        level, lags = sample("level", dist.Normal()), sample("lags", dist.Normal().expand([2]))
        sd = sample("sd", dist.HalfNormal())

        def step(last, seen):
            return (
                sample("y", dist.Normal(level + lags[0] * last[0] + lags[1] * last[1], sd), obs=seen),
                last[0],
            ), None

        scan(step, (y[1], y[0]), y[2:])

    return model, {"y": np.array(y)}


def partial_pooling():
    """Success rates of 18 players under one beta distribution."""
    rng = np.random.default_rng(28)

    def model(hits):
        mean, size = sample("mean", dist.Uniform()), sample("size", dist.Pareto(1, 1.5))
        with plate("players", len(hits)):
            rate = sample("rate", dist.Beta(mean * size, (1 - mean) * size))
            sample("hits", dist.Binomial(45, rate), obs=hits)

    return model, {"hits": rng.binomial(45, rng.beta(8, 22, 18))}


def zero_inflated():
    rng = np.random.default_rng(29)
    X = np.column_stack([np.ones(250), rng.normal(size=(250, 2))])

    def model(X, y):
        gate, rate = (X @ sample(name, dist.Normal().expand([3])) for name in ("gate", "rate"))
        sample("y", dist.ZeroInflatedPoisson(jax.nn.sigmoid(gate), jnp.exp(rate)), obs=y)

    present = rng.random(250) > special.expit(X @ [-0.3, 1, 0])
    return model, {"X": X, "y": present * rng.poisson(np.exp(X @ [0.8, 0.3, -0.5]))}


def item_response():
    """150 people answer 20 questions, each with its own difficulty and discrimination."""
    rng = np.random.default_rng(30)

    def model(y):
        spread = sample("spread", dist.HalfNormal(2))
        with plate("questions", 20):
            difficulty = sample("difficulty", dist.Normal(0, spread))
            sharpness = sample("sharpness", dist.LogNormal(0, 0.4))
        ability = sample("ability", dist.Normal().expand([150, 1]))
        sample("y", dist.Bernoulli(logits=sharpness * (ability - difficulty)), obs=y)

    logits = rng.lognormal(0, 0.4, 20) * (rng.normal(size=(150, 1)) - rng.normal(size=20))
    return model, {"y": rng.binomial(1, special.expit(logits))}


def laplace_effects():
    """250 effects under a Laplace prior of unknown width, with two noisy readings of each."""
    rng = np.random.default_rng(31)

    def model(y):
        level, width = sample("level", dist.Normal(0, 5)), sample("width", dist.HalfNormal(2))
        effect = sample("effect", dist.Laplace(0, width).expand([250]))
        sample("y", dist.Normal(level + effect, sample("noise", dist.HalfNormal(2))), obs=y)

    return model, {"y": 1 + rng.laplace(0, 0.6, 250) + rng.normal(size=(2, 250))}


MODELS = {
    build.__name__: build
    for build in (
        gaussian_process, hidden_markov, stochastic_volatility, horseshoe, ordinal, mixture, predator_prey,
        neural_network, varying_slopes, logistic, autoregression, partial_pooling, zero_inflated,
        item_response, laplace_effects,
    )
}  # fmt: skip
# The sites that are compared, where that is not all of them.
JUDGED = {"neural_network": ("curve", "noise")}
