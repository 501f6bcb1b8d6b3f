"""The demo: one scenario of the simulation study of Lee and Lee, fitted and set beside the truth."""

from typing import Any

import jax
import numpy as np
from scipy.spatial import KDTree

from sivi_numpyro.diagnostics import plots, scores
from sivi_numpyro.inference.fit import fit
from sivi_numpyro.inference.posterior import describe_stages
from sivi_numpyro.spatial.bases.matern import matern_basis
from sivi_numpyro.spatial.model import BasisSGLMM
from sivi_numpyro.spatial.simulation import Simulation, simulate

# One of the paper's scenarios.
FAMILY, RANK, SMOOTHNESS, LENGTH_SCALE = "negbinomial", 50, 1.5, 0.3


def run_demo(num_sites: int, seed: int, progress_bar: bool) -> Any:
    """Simulate, fit four fifths of the sites, print how that went, and return a figure of the field."""
    train, test = slice(num_sites * 4 // 5), slice(num_sites * 4 // 5, None)
    print(
        f"Simulating negative-binomial counts over a Matern field (smoothness {SMOOTHNESS}, length scale "
        f"{LENGTH_SCALE}):\n{train.stop:,} sites to fit and {num_sites - train.stop:,} held out.",
        flush=True,
    )
    data = simulate(seed, FAMILY, num_sites, smoothness=SMOOTHNESS, length_scale=LENGTH_SCALE)
    basis = matern_basis(data.coords[train], RANK, smoothness=SMOOTHNESS, length_scale=LENGTH_SCALE)
    model = BasisSGLMM(FAMILY)
    arguments = data.X[train], basis(data.coords[train])
    posterior = fit(jax.random.key(seed), model, *arguments, y=data.y[train], progress_bar=progress_bar)
    print(f"Fitted {RANK} basis functions in {posterior.seconds:.1f} s, compilation included.")
    print(f"Stages: {describe_stages(posterior.stages, posterior.diagnostics)}\n")

    estimates = posterior.summary(sites=["beta", "kappa"])
    truth = {f"beta[{index}]": value for index, value in enumerate(data.beta)} | data.dispersion
    estimates.insert(0, "truth", estimates.index.map(truth))
    print(estimates.to_string(float_format="{:.3f}".format))
    print("Detail of the field too fine for the basis acts as extra noise, which can lower kappa.")

    draws, held_out = {name: values[::4] for name, values in posterior.draws.items()}, data.y[test]
    arguments = data.X[test], basis(data.coords[test])
    expected = model.predict(draws, *arguments)["mean"]
    counts = model.predict(draws, *arguments, scale="observation", seed=seed)
    print(
        f"\nHeld-out RMSE: {scores.rmspe(held_out, expected):.3f} (the true mean scores "
        f"{scores.rmspe(held_out, data.mean[test]):.3f}, a constant {held_out.std():.3f})\n"
        "Held-out counts inside their 95% intervals: "
        f"{scores.coverage(held_out, counts['lower'], counts['upper']):.1%} (whole-number ends widen them)"
    )
    return _field_figure(data, model, draws, basis)


def _field_figure(data: Simulation, model: BasisSGLMM, draws: dict[str, np.ndarray], basis: Any) -> Any:
    import matplotlib.pyplot as plt

    ticks = (np.arange(100) + 0.5) / 100
    grid = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    field = model.predict(draws, np.zeros((len(grid), len(data.beta))), basis(grid), scale="link")
    figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="compressed")
    truth = data.field[KDTree(data.coords).query(grid)[1]]
    plots.surface(grid, truth, label="Log scale", ax=axes[0]).set_title("True field, at the nearest site")
    plots.surface(grid, field["mean"], label="Log scale", ax=axes[1]).set_title("Posterior mean")
    plots.surface(grid, field["sd"], label="Log scale", cmap="magma", ax=axes[2]).set_title("Posterior sd")
    axes[1].collections[0].set_clim(axes[0].collections[0].get_clim())
    for ax in axes[1:]:
        ax.set_ylabel("")
    return figure
