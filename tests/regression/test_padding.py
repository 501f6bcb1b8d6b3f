"""Padding changes no density, and lets similar tables share compiled code."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density

import sivi_numpyro as sn
from sivi_numpyro.regression.padding import padded
from sivi_numpyro.target.rows import chosen_rows
from sivi_numpyro.terms.matrices import Tiles


def test_a_field_in_time_has_the_same_likelihood_in_tiles_and_in_a_subsample_of_them(survey):
    formula = "count ~ field(time=year, rank=16, range=900) - field()"
    model, designs, data = sn.SpatialGLMM(
        formula, "poisson", coords=("x", "y"), weights="hours"
    ).numpyro_model(survey)
    tiled, more = padded(designs, data, like=0)
    assert isinstance(tiled[1], Tiles) and len(more["y"]) == 384
    latents = {
        "log_field_sd_1": 0.1,
        "beta_latent": np.ones(1),
        "delta_1_latent": np.random.default_rng(0).normal(size=(2, 16)),
    }
    rows = np.arange(5, 384, 6)

    def rows_of(run):
        site = handlers.trace(handlers.substitute(run, latents)).get_trace()["y"]
        return site["fn"].log_prob(site["value"])

    @jax.jit
    def run():
        whole = [log_density(model, *arguments, latents)[0] for arguments in [(designs, data), (tiled, more)]]
        bound = lambda: model(*tiled, **more)  # noqa: E731
        return whole, rows_of(bound)[rows], rows_of(chosen_rows(bound, "rows", 384, rows, 1))

    (plain, in_tiles), expected, subsampled = jax.device_get(run())
    assert in_tiles == pytest.approx(plain, rel=1e-5)
    np.testing.assert_allclose(subsampled, expected, rtol=1e-4)


def test_a_refit_on_fewer_rows_compiles_nothing(counts, caplog):
    counts.spec.fit(counts.frame, num_draws=1000, progress_bar=False)  # The caches are bounded.
    with jax.log_compiles():
        fitted = counts.spec.fit(counts.frame[30:], num_draws=1000, progress_bar=False)
        assert "Compiling" not in caplog.text and fitted.num_rows == 270
        jax.jit(lambda x: x + 1)(0)
        assert "Compiling" in caplog.text


def test_every_fold_has_the_program_of_the_whole_table(survey):
    programs = set()

    class Recording:
        def run(self, key, target, *, num_draws, progress_bar):
            programs.add(target.density.program)
            shapes = target.outputs.output_shapes()
            draws = {site: np.full((20, *shape), 0.1) for site, shape in shapes.items()}
            return sn.Posterior(draws=draws, method="none", model=target.model)

    # Two thirds of these rows, and of their sites, are a rung lower.
    table, spec = (
        pd.DataFrame(survey[:100]),
        sn.SpatialGLMM("rate ~ s(depth) + (1 | observer)", coords=("x", "y")),
    )
    spec.fit(table, method=Recording())
    spec.cross_validate(table, folds=3, method=Recording())
    assert len(programs) == 1
