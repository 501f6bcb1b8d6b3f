"""`SemiImplicitGuide`: the semi-implicit family behind NumPyro's autoguide interface."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.infer.autoguide import AutoContinuous
from numpyro.primitives import mutable

from sivi_numpyro.gaussian.expectations import missed_slope, to_working_precision
from sivi_numpyro.gaussian.factors import Gaussian
from sivi_numpyro.gaussian.start import choose_start
from sivi_numpyro.gaussian.whitening import Whitening, no_whitening
from sivi_numpyro.guide.algorithm import Plan, draw_points
from sivi_numpyro.guide.block import START_TOLERANCE, on_principal_axes, to_latents
from sivi_numpyro.guide.family import GuideFamily
from sivi_numpyro.guide.options import REFUSED, Options
from sivi_numpyro.guide.params import ParamNames, host_rng
from sivi_numpyro.guide.transport import Transport
from sivi_numpyro.target import sites
from sivi_numpyro.target.density import Target
from sivi_numpyro.target.gradients import map_in_batches
from sivi_numpyro.target.lapack import one_matrix_at_a_time
from sivi_numpyro.target.sites import Layout, Outline
from sivi_numpyro.target.tracing import array_module, is_traced
from sivi_numpyro.validation import refuse_keywords

# The standard error of a 2.5% quantile is then 0.03 sds, and that of a mean 0.02.
_QUANTILE_DRAWS, _MOMENT_DRAWS = 10_000, 2048
# What the likelihood's expansion may miss of the whitened gradient, for one particle a step to measure it.
_MOST_MISSED = 1.0


class SemiImplicitGuide(AutoContinuous):
    """A semi-implicit guide for any NumPyro model whose latents are continuous or enumerated.

    An MLP maps noise to the mean and log-scale of a diagonal Gaussian, and the guide is the mixture of
    those Gaussians over the noise. It works in the coordinates of a Gaussian warm start, which `SVI.init`
    fits and keeps, frozen, in `params`. The density that the guide reports mixes each draw's own
    conditional with K others, so `Trace_ELBO` and `SurrogateELBO` both optimise a K-sample lower bound.

    Args:
        model: A NumPyro model.
        hidden: Widths of the MLP's hidden layers.
        activation: A function, or one of "relu", "tanh", "sigmoid", "elu", "gelu", "silu", "softplus" and
            "leaky_relu".
        noise_dim: Dimension of the MLP's input. None gives it one per latent.
        num_mixing: K, or a non-decreasing schedule {first step: K}, such as `{0: 10, 1000: 200}`. A
            schedule needs `SurrogateELBO`, or `Trace_ELBO` with one particle.
        scale: "learned", or the conditional's fixed sd: one number, or {site: number} for every latent
            site. It is in whitened units unless `whiten` is off.
        whiten: Whether to work in the coordinates of a warm start. Without one, intervals are unreliable.
        prefix: Prefix of the names of the guide's parameters.
        init_loc_fn: A NumPyro initialisation strategy, from which the warm start sets out.
        create_plates: A function of the model's arguments that returns the plates to subsample.
        init_scale: The first value of a learned conditional sd, without whitening. With it the warm start
            fits every scale before the first step, so this has no effect.
        forward_mode_differentiation: Lets `SVI` differentiate the guide in forward mode under any loss, and
            keeps its start dense. `SurrogateELBO` and `fit` do not need it.

    Example:
        ```python
        guide = SemiImplicitGuide(model)
        result = SVI(model, guide, optax.adam(1e-3), SurrogateELBO()).run(key, 5000, X, y=y)
        draws = guide.sample_posterior(key, result.params, X, y=y, sample_shape=(1000,))
        ```
    """

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        hidden: Sequence[int] = Options.hidden,
        activation: str | Callable[[jax.Array], jax.Array] = Options.activation,
        noise_dim: int | None = Options.noise_dim,
        num_mixing: int | Mapping[int, int] = Options.num_mixing,
        scale: str | float | Mapping[str, float] = Options.scale,
        whiten: bool = Options.whiten,
        prefix: str = "auto",
        init_loc_fn: Callable[..., Any] | None = None,
        create_plates: Callable[..., Any] | None = None,
        init_scale: float | None = None,
        forward_mode_differentiation: bool = False,
        **others: Any,
    ):
        refuse_keywords("SemiImplicitGuide", others, REFUSED)
        super().__init__(model, prefix=prefix, create_plates=create_plates)
        self.init_loc_fn: Any = init_loc_fn
        self.options = Options(
            hidden, activation, noise_dim, num_mixing, scale, whiten, init_scale, forward_mode_differentiation
        )
        self._outline: Outline | None = None
        self._training_data: tuple[tuple[Any, ...], dict[str, Any]] | None = None

    @classmethod
    def paper(cls, model: Callable[..., Any], **options: Any) -> "SemiImplicitGuide":
        """The guide of Lee and Lee's Algorithm 1: no whitening, ReLU layers 40-60-40, K = 1,000.

        The paper gives neither its fixed scales nor its noise dimension; this preset takes 0.01 and one
        noise coordinate per latent. Any option of the class overrides it. Its interval widths are often
        far off: use it to reproduce the paper, not to analyse data.
        """
        return cls(model, **(Options.PAPER | options))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_training_data": None}

    def __call__(self, *args: Any, **kwargs: Any) -> dict[str, jax.Array]:
        self._create_plates(*args, **kwargs)
        bound = partial(self.model, *args, **kwargs)
        family, weights, whitening, outline = self._declare(args, kwargs)
        active = None if numpyro.get_mask() is False else self._count_mixing_draws()
        u, log_q = self._draw(numpyro.prng_key(), family, 1, weights, whitening, active)
        values, log_jacobian = sites.constrain(bound, outline, to_latents(whitening, u[0]))
        numpyro.factor(f"_{self._names(bound).name}_log_density", log_q[0] - log_jacobian)
        return {
            name: numpyro.sample(name, dist.Delta(value, event_dim=outline.sites[name].event_dim))
            for name, value in values.items()
        }

    def sample_posterior(
        self, rng_key: jax.Array, params: dict[str, Any], *args: Any, sample_shape: Any = (), **kwargs: Any
    ) -> dict[str, jax.Array]:
        """Draws {site: (*sample_shape, ...)} of the latent and deterministic sites.

        Deterministic sites follow the model arguments given here, or else those of training.
        """
        family, weights, whitening, outline = self._trained(params, args, kwargs)

        @jax.jit
        def sample(key: jax.Array, weights: Any, whitening: Whitening) -> dict[str, jax.Array]:
            u, _ = self._draw(key, family, math.prod(sample_shape), weights, whitening)
            thetas = to_latents(whitening, u).reshape(*sample_shape, family.size)
            return self._unpack_and_constrain(thetas, params, *args, **kwargs)

        draws = sample(rng_key, weights, whitening)
        if not is_traced(draws) and any(np.isnan(draws[name]).any() for name in outline.sites):
            raise FloatingPointError("The guide's draws are NaN: training diverged. Lower the learning rate.")
        return draws

    def median(self, params: dict[str, Any], *args: Any, **kwargs: Any) -> dict[str, jax.Array]:
        """The marginal median of each site, from 10,000 seeded draws."""
        return {name: x[0] for name, x in self.quantiles(params, [0.5], *args, **kwargs).items()}

    def quantiles(
        self, params: dict[str, Any], quantiles: Any, *args: Any, **kwargs: Any
    ) -> dict[str, jax.Array]:
        """Marginal quantiles {site: (len(quantiles), ...)}, from 10,000 seeded draws."""
        draws = self.sample_posterior(
            jax.random.key(0), params, *args, sample_shape=(_QUANTILE_DRAWS,), **kwargs
        )
        xp = array_module((draws, quantiles))
        levels = xp.asarray(quantiles)
        return {
            name: jnp.asarray(xp.quantile(xp.asarray(x) * 1.0, levels, axis=0)) for name, x in draws.items()
        }

    def get_transform(self, params: dict[str, Any], *args: Any, **kwargs: Any) -> Transport:
        """A map from standard normal noise (..., D) to unconstrained latents, for `NeuTraReparam`.

        It has the guide's means and covariance, but not its skew or its mixture.
        """
        family, weights, whitening, outline = self._trained(params, args, kwargs)
        # `NeuTraReparam` reads the names of the latents and of the plates here.
        self.prototype_trace = {
            name: {"name": name, "type": kind}
            for kind, names in (("sample", outline.sites), ("plate", outline.plates))
            for name in names
        }
        self.latent_dim, self._unpack_latent = family.size, outline.layout.split
        points, _ = self._draw(jax.random.key(0), family, _MOMENT_DRAWS, weights, whitening)
        start = jax.tree.map(jnp.asarray, whitening.gaussian)
        return Transport(start, Gaussian.of(points[:, : len(start.loc)]))

    def get_base_dist(self) -> dist.Distribution:
        """The standard normal noise that `get_transform` takes."""
        if self._outline is None:
            raise ValueError("The guide has not seen its model yet: train it, or call `get_transform` first.")
        return dist.Normal(jnp.zeros(self._outline.layout.size)).to_event(1)

    def get_posterior(self, params: dict[str, Any]) -> NoReturn:
        """Refused: a semi-implicit guide can be drawn from, but has no density in closed form."""
        self._get_posterior()

    def _get_posterior(self) -> NoReturn:
        raise NotImplementedError(
            "SemiImplicitGuide has no `get_posterior`, since its density has no closed form. Draw from it "
            "with `sample_posterior`."
        )

    def _trained(
        self, params: dict[str, Any], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[GuideFamily, Any, Whitening, Outline]:
        is_new = self._outline is None and self._training_data is None
        parts = self._unpack(params, self._bound(args, kwargs))
        if is_new and not (args or kwargs):  # The model has just run without arguments, so it needs none.
            self._training_data = (), {}
        return parts

    def _bound(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Callable[[], Any]:
        """The model with these arguments, or with those of training if there are none."""
        if not (args or kwargs) and self._training_data is not None:
            args, kwargs = self._training_data
        return partial(self.model, *args, **kwargs)

    def _unpack_and_constrain(
        self, thetas: Any, params: dict[str, Any], /, *args: Any, **kwargs: Any
    ) -> dict[str, jax.Array]:
        """The latent and deterministic sites at unconstrained `thetas` (..., D)."""
        bound, outline = self._bound(args, kwargs), self._outline
        assert outline is not None
        has_data = bool(args or kwargs) or self._training_data is not None
        if not has_data and any(site.support is None for site in outline.sites.values()):
            raise ValueError("Pass the model's arguments: the support of a latent site depends on them.")

        def outputs(theta: jax.Array) -> dict[str, jax.Array]:
            if not has_data:
                return sites.constrain(bound, outline, theta)[0]
            return sites.outputs(sites.trace_at(bound, outline.layout, theta, params), outline)

        mapped = one_matrix_at_a_time(partial(map_in_batches, outputs, limit=1024))
        draws = mapped(thetas.reshape(-1, thetas.shape[-1]))
        return {name: x.reshape(*thetas.shape[:-1], *x.shape[1:]) for name, x in draws.items()}

    def _names(self, bound: Callable[[], Any]) -> ParamNames:
        """Guides for parts of one model share a prefix in an `AutoGuideList`, so they add a site's name."""
        if not sites.is_partly_hidden(self.model):
            return ParamNames(self.prefix)
        first, *_ = self._outline.sites if self._outline else sites.continuous_sites(bound)
        return ParamNames(f"{self.prefix}_{first}")

    def _declare(
        self, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[GuideFamily, Any, Whitening, Outline]:
        """Register the guide's parameters with NumPyro, fitting the warm start only if they are missing."""
        bound = partial(self.model, *args, **kwargs)
        candidates = self._outline.sites if self._outline else sites.continuous_sites(bound)
        params = self._names(bound).declare(candidates, partial(self._initialise, args=args, kwargs=kwargs))
        if self._training_data is None and numpyro.get_mask() is not False and not is_traced((args, kwargs)):
            self._training_data = (args, kwargs)
        return self._unpack(params, bound)

    def _unpack(
        self, params: dict[str, Any], bound: Callable[[], Any]
    ) -> tuple[GuideFamily, Any, Whitening, Outline]:
        weights, whitening, layout = self._names(bound).unpack(params)
        if self._outline is None or self._outline.layout != layout:
            self._outline = self._checked_outline(bound, layout)
        return self.options.family(layout, whitening), weights, whitening, self._outline

    def _checked_outline(self, bound: Callable[[], Any], layout: Layout | None = None) -> Outline:
        outline = sites.outline(bound, None if layout is None else dict(layout.shapes))
        for name, site in outline.sites.items():
            if site.subsampled_in is not None:
                raise ValueError(
                    f"The latent site '{name}' lies in the subsampled plate '{site.subsampled_in}'. This "
                    "guide draws all latents jointly: drop the plate's `subsample_size`, or use "
                    "`sivi_numpyro.fit`."
                )
        if outline.enumerated and outline.subsampled:
            raise ValueError(
                f"The discrete site '{outline.enumerated[0]}' cannot be summed out while the plate "
                f"'{outline.subsampled[0]}' is subsampled. Drop its `subsample_size`, or use "
                "`sivi_numpyro.fit`."
            )
        if layout is not None and outline.layout != layout:
            raise ValueError(
                f"`params` hold latents of shapes {dict(layout.shapes)}, but with these arguments the model "
                f"has {dict(outline.layout.shapes)}. If the model has changed, as those of formulas did in "
                "version 0.3, train the guide again."
            )
        return outline

    def _initialise(self, key: jax.Array, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
        bound = partial(self.model, *args, **kwargs)
        self._outline = outline = self._checked_outline(self._with_plates(bound, args, kwargs))
        options = self.options
        with sites.only_params_visible():
            model_params = sites.param_values(bound) if outline.has_params else {}
        target = Target.build(self.model, args, kwargs, model_params, for_start=True)
        names, expanded = self._names(bound), None
        if not options.whiten:
            whitening = no_whitening(target, self.init_loc_fn)
        else:
            start = choose_start(
                target, self.init_loc_fn, fixed=not options.adapts, tolerance=START_TOLERANCE
            )
            whitening, expansion = options.whitening(start, outline)
            # Parameters would move away from the expansion, and a minibatch is cheap as it is.
            if expansion is not None and not (outline.has_params or outline.scales_data):
                missed = missed_slope(target.likelihood(), {}, whitening.gaussian, expansion)
                if missed < _MOST_MISSED:
                    expanded = to_working_precision(expansion)
        whitening = on_principal_axes(whitening)
        self._training_data, family = None, options.family(outline.layout, whitening)
        weights = family.initial_weights(host_rng(key), whitening)
        params = names.pack(weights, whitening, target.layout)
        return params if expanded is None else names.with_expansion(params, expanded)

    def adopt(self, target: Target, weights: Any, whitening: Whitening) -> dict[str, Any]:
        """The `params` for weights that were trained outside `SVI`."""
        self._training_data = (target.args, target.kwargs)
        return self._names(target.source.bound).pack(weights, whitening, target.layout) | target.params

    def parts(self, target: Target, params: dict[str, Any]) -> tuple[GuideFamily, Any, Whitening]:
        """The inverse of `adopt`: the family, and the weights and whitening as NumPy arrays."""
        family, weights, whitening, _ = self._unpack(jax.device_get(params), target.source.bound)
        return family, np.asarray(weights), jax.tree.map(np.asarray, whitening)

    def _with_plates(
        self, bound: Callable[[], Any], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Callable[[], Any]:
        """The model as SVI will run it, with the subsamples that `create_plates` draws."""

        def subsampled() -> Any:
            with handlers.block():
                plates = sites.run(partial(self._create_plates, *args, **kwargs))
            return handlers.replay(bound, plates)()

        return subsampled

    def _draw(
        self,
        key: jax.Array,
        family: GuideFamily,
        count: int,
        weights: Any,
        whitening: Whitening,
        active: Any = None,
    ) -> tuple[jax.Array, jax.Array]:
        plan = Plan(family, count, self.options.most_mixing)
        return draw_points(plan, weights, whitening, jax.random.normal(key, (plan.noise_size,)), active)

    def _count_mixing_draws(self) -> Any:
        """K at this step of a schedule, which is counted in SVI's mutable state; None for a constant K."""
        if not self.options.scheduled:
            return None
        clock = mutable(f"{self.prefix}_clock", {"step": -1})
        step = clock["step"]
        clock["step"] = step + 1
        return self.options.mixing_at(step)
