"""The published algorithm at its best: conditional scales from a pilot fit, and no early stop."""

from typing import Any

import jax
import numpy as np
import optax
from numpyro.infer import SVI
from numpyro.infer.util import unconstrain_fn

import sivi_numpyro as sn


def fit(
    key: jax.Array, model: Any, data: tuple[Any, ...], num_draws: int, *, steps: int, sd_quantile: float
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Draws by site, and losses (steps,). A site's scale is the `sd_quantile` of its scalars' pilot sds."""
    pilot_key, train_key, draw_key = jax.random.split(key, 3)
    pilot = sn.fit(pilot_key, model, *data, progress_bar=False).draws
    free = jax.jit(jax.vmap(lambda draw: unconstrain_fn(model, data, {}, draw)))(pilot)
    scales = {site: float(np.quantile(np.std(free[site], axis=0), sd_quantile)) for site in pilot}
    guide = sn.SemiImplicitGuide.paper(model, scale=scales)
    svi = SVI(model, guide, optax.adam(1e-3), sn.SurrogateELBO(20))
    result = svi.run(train_key, steps, *data, progress_bar=False)
    draws = guide.sample_posterior(draw_key, result.params, *data, sample_shape=(num_draws,))
    return jax.device_get(draws), np.asarray(result.losses)
