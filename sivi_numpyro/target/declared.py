"""A model's word that some of its latents are the normal coefficients of a linear predictor.

    eta = A x + ...        x ~ Normal(0, inverse(Q))        x = scale * latent

A, Q and the scale may depend on the other latents, which are the hyperparameters. A declaration changes no
density. It only tells the engine how to find good coordinates, so a wrong one costs time and not accuracy.
"""

from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro import handlers
from numpyro.distributions import constraints

from sivi_numpyro.target import sites
from sivi_numpyro.target.compilation import compiled_call
from sivi_numpyro.target.sites import Layout
from sivi_numpyro.target.tracing import Staged, is_traced, stage
from sivi_numpyro.validation import float_dtype

# Each hyperparameter costs two factorisations in every round of the start.
MOST_HYPERPARAMETERS = 32


class Coefficients(NamedTuple):
    """Those of one site, as m nodes of k coefficients each. A node is dense within itself.

    `design` and `precision` are `jax.tree_util.Partial`s, which the engine calls on the host, in NumPy.

    Attributes:
        latent: The very array that `numpyro.sample` gave.
        scale: Shape (m, k).
        design: Gives the nodes (n, c) that each row of A reads, and its values (n, c, k) at them.
        precision: Gives the blocks of Q on and above the diagonal: two nodes (b,) each, and values (b, k, k).
        is_fixed: Whether these are fixed effects, whose prior has no hyperparameter.
        is_remainder: Whether they hold what a basis leaves out, and so are nearly independent of the others.
    """

    latent: Any
    scale: Any
    design: Any
    precision: Any
    is_fixed: bool = False
    is_remainder: bool = False


def declare(eta: jax.Array, coefficients: Callable[[], Sequence[Coefficients]]) -> jax.Array:
    """Mark `eta` (n,) as linear in some `coefficients`. The likelihood must read what this returns."""
    listener = _LISTENER.get()
    return eta if listener is None else listener.hear(eta, coefficients())


class Listener(handlers.Messenger):
    """Collects the declarations of one run of a model, and adds `shifts` to its linear predictors.

    It reads these hints in a site's `infer`:

    - "start": where an unbounded latent sets out. By default that is its prior's fixed location.
    - "logit_slope": the latent is a correlation ρ, whose logit is about this multiple of it.
    - "persists": it is the log sd of an autoregression, with the last such correlation; see `shear`.
    """

    def __init__(self, model: Callable[[], Any], layout: Layout, shifts: Sequence[Any] | None = None):
        super().__init__(model)
        self._names, self._shifts, self._correlation = dict(layout.shapes), shifts, ("", 0.0)

    def __enter__(self) -> None:
        self._latents: dict[str, Any] = {}
        self.starts: dict[str, Any] = {}
        self.shears: dict[str, tuple[str, float]] = {}
        self.etas: list[jax.Array] = []
        self.heard: list[dict[str, Coefficients]] = []
        self._token = _LISTENER.set(self)
        super().__enter__()

    def __exit__(self, *error: Any) -> None:
        _LISTENER.reset(self._token)
        super().__exit__(*error)

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and "logit_slope" in msg["infer"]:
            self._correlation = msg["name"], msg["infer"]["logit_slope"]
        if msg["type"] == "sample" and msg["name"] in self._names:
            self._latents[msg["name"]] = msg["value"]
            if msg["infer"].get("persists") and self._correlation[0] in self._names:
                self.shears[msg["name"]] = self._correlation
            if (start := msg["infer"].get("start")) is not None:
                self.starts[msg["name"]] = start
            elif msg["fn"].support is constraints.real and not is_traced(
                getattr(msg["fn"], "loc", msg["value"])
            ):
                self.starts[msg["name"]] = msg["fn"].loc

    def hear(self, eta: jax.Array, coefficients: Sequence[Coefficients]) -> jax.Array:
        # A site that the caller fixed, hid or ran in a loop is no latent of this density.
        own = {
            name: one._replace(latent=None)
            for one in coefficients
            for name, value in self._latents.items()
            if value is one.latent
        }
        if not own:
            return eta
        if self._shifts is not None:
            eta = eta + self._shifts[len(self.etas)]
        self.etas.append(eta)
        self.heard.append(own)
        return eta


_LISTENER: ContextVar[Listener | None] = ContextVar("listener", default=None)


class Heard(NamedTuple):
    """What a `Listener` heard under a trace, less its traced leaves, which None stands for in `leaves`.

    `rows` are those of each linear predictor.
    """

    structure: Any
    leaves: list[Any]
    rows: tuple[int, ...]
    starts: dict[str, Any]
    shears: dict[str, tuple[str, float]]

    @classmethod
    def of(cls, listener: Listener) -> tuple["Heard", list[Any]]:
        """Also gives the traced leaves."""
        leaves, structure = jax.tree.flatten(listener.heard)
        fixed = [None if is_traced(leaf) else leaf for leaf in leaves]
        heard = cls(structure, fixed, tuple(map(len, listener.etas)), listener.starts, listener.shears)
        return heard, list(filter(is_traced, leaves))

    def filled(self, traced: Sequence[Any]) -> list[dict[str, Coefficients]]:
        values = iter(traced)
        return self.structure.unflatten([next(values) if leaf is None else leaf for leaf in self.leaves])


@dataclass(frozen=True, eq=False)
class Declared:
    """A density whose latents are G hyperparameters and N declared coefficients.

    Attributes:
        hyperparameters, coefficients: Their positions in theta, shapes (G,) and (N,).
        shifted: From theta, and the params with a shift (n,) for each linear predictor, to the log-density
            and those predictors.
        slopes: Shape (G, G), for `shear`.
    """

    hyperparameters: np.ndarray
    coefficients: np.ndarray
    shifted: Staged
    numbers: Staged
    heard: Heard
    slopes: np.ndarray

    @classmethod
    def of(
        cls, model: Callable[[], Any], layout: Layout, params: Any, heard: Heard, numbers: Staged
    ) -> "Declared | None":
        """None if the model has no hyperparameters, too many, or nothing but fixed effects."""
        found = [pair for one in heard.filled(numbers.output_shapes()) for pair in one.items()]
        names = [name for name, _ in found]
        if all(one.is_fixed for _, one in found) or len(set(names)) < len(names):
            return None
        positions = layout.split(np.arange(layout.size))
        coefficients = np.concatenate([positions[name].ravel() for name in names])
        others = np.setdiff1d(np.arange(layout.size), coefficients)
        if not 0 < len(others) <= MOST_HYPERPARAMETERS:
            return None

        def shifted(theta: jax.Array, inputs: tuple[Any, Any]) -> tuple[Any, list[jax.Array]]:
            listener = Listener(model, layout, inputs[1])
            trace = sites.trace_at(listener, layout, theta, inputs[0])
            return sum(sites.log_terms(trace, layout.split(theta)).values()), listener.etas

        slopes = np.zeros((len(others),) * 2)
        for sd, (correlation, slope) in heard.shears.items():
            slopes[np.ix_(*(np.isin(others, positions[name]) for name in (correlation, sd)))] = slope
        theta, *shifts = (jax.ShapeDtypeStruct((size,), float_dtype()) for size in (layout.size, *heard.rows))
        return cls(others, coefficients, stage(shifted, theta, (params, shifts)), numbers, heard, slopes)

    @property
    def position(self) -> np.ndarray:
        """Where each latent (D,) lies among the hyperparameters and then the coefficients."""
        return np.argsort(np.append(self.hyperparameters, self.coefficients))

    def at(self, theta: np.ndarray, params: Mapping[str, Any]) -> list[list[Coefficients]]:
        """The coefficients of each linear predictor at `theta` (D,), in the order of `coefficients`."""
        numbers = compiled_call(self.numbers, theta.astype(float_dtype()), params)
        return [list(one.values()) for one in self.heard.filled([np.asarray(x, float) for x in numbers])]
