"""The multilayer perceptron that turns noise into the parameters of the conditional."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import numpy as np

from sivi_numpyro.validation import float_dtype

# A learned log scale is kept smoothly within this of zero, so that no draw in a tail overflows.
LOG_SD_LIMIT = 4.0
ACTIVATIONS: dict[str, Callable[[jax.Array], jax.Array]] = {
    "relu": nn.relu,
    "tanh": nn.tanh,
    "sigmoid": nn.sigmoid,
    "elu": nn.elu,
    "gelu": nn.gelu,
    "silu": nn.silu,
    "softplus": nn.softplus,
    "leaky_relu": nn.leaky_relu,
}


class MixingNetwork(nn.Module):
    """Noise (..., noise_dim) to (..., outputs), optionally with a linear path around the hidden layers."""

    hidden: tuple[int, ...]
    outputs: int
    activation: Callable[[jax.Array], jax.Array]
    skip: bool
    gain: float = 1.0

    @nn.compact
    def __call__(self, noise: jax.Array) -> jax.Array:
        x = noise
        for layer, width in enumerate(self.hidden):
            x = self.activation(
                nn.Dense(width, precision="highest", name=f"hidden_{layer}")(x * self._damping(layer))
            )
        x = nn.Dense(self.outputs, precision="highest", name="output")(self.gain * x)
        if self.skip:
            x += nn.Dense(self.outputs, use_bias=False, precision="highest", name="skip")(noise)
        return x

    @nn.nowrap
    def _damping(self, layer: int) -> float:
        """Inner weights are stored this much too large, so that a high learning rate moves them less."""
        return 0.3 if self.skip and layer > 0 else 1.0

    @nn.nowrap
    def initial_weights(self, rng: np.random.Generator, noise_dim: int) -> dict[str, Any]:
        """Variance-preserving weights. NumPy draws them, because `init` would compile for a second."""
        widths = (noise_dim, *self.hidden, self.outputs)
        names = [*(f"hidden_{layer}" for layer in range(len(self.hidden))), "output"]
        weights = {
            name: {"kernel": rng.normal(0, np.sqrt(1 / fan_in), (fan_in, width)), "bias": np.zeros(width)}
            for name, fan_in, width in zip(names, widths, widths[1:], strict=False)
        }
        if self.skip:
            # With the linear path the network starts as a known function, and the hidden layers as a rich
            # set of features that the output has yet to use.
            for layer, name in enumerate(names[:-1]):
                weights[name]["kernel"] *= np.sqrt(2) / self._damping(layer)
                weights[name]["bias"] = rng.normal(0, 0.5, weights[name]["bias"].shape)
            weights["output"]["kernel"] *= 1e-3
            weights["skip"] = {"kernel": np.zeros((noise_dim, self.outputs))}
        return jax.tree.map(lambda x: x.astype(float_dtype()), weights)
