"""Padding changes no density, and lets similar tables share compiled code."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density

import sivi_numpyro as sn
from sivi_numpyro.regression.building.padding import padded, tiled
from sivi_numpyro.target.rows import chosen_rows
from sivi_numpyro.terms.fields import field
from sivi_numpyro.terms.matrices import Blocks, LongTiles, Tiles, multiply, multiply_draws


def test_a_field_in_time_has_the_same_likelihood_in_tiles_and_in_a_subsample_of_them(survey):
    formula = "count ~ field(time=year, rank=16, range=900) - field()"
    model, designs, data = sn.SpatialGLMM(
        formula, "poisson", coords=("x", "y"), weights="hours"
    ).numpyro_model(survey)
    in_runs, more = padded(designs, data, like=0)
    assert isinstance(in_runs[1], Tiles) and len(more["y"]) == 384
    latents = {
        "log_field_sd_1": 0.1,
        "beta_scaled_latent": np.ones(1),
        "delta_1_scaled_latent": np.random.default_rng(0).normal(size=(2, 16)),
    }
    rows = np.arange(5, 384, 6)

    def rows_of(run):
        site = handlers.trace(handlers.substitute(run, latents)).get_trace()["y"]
        return site["fn"].log_prob(site["value"])

    @jax.jit
    def run():
        whole = [
            log_density(model, *arguments, latents)[0] for arguments in [(designs, data), (in_runs, more)]
        ]
        bound = lambda: model(*in_runs, **more)  # noqa: E731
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


@pytest.mark.parametrize(("rows", "kind"), [(300, Tiles), (4000, LongTiles)])
def test_tiles_of_either_length_give_each_row_its_own_levels_product(rows, kind):
    rng = np.random.default_rng(0)
    level, values, coefficients = (
        rng.integers(3, size=rows),
        rng.normal(size=(rows, 16)),
        rng.normal(size=(3, 16)),
    )
    design, own = tiled(Blocks(level, values))
    assert type(design) is kind
    expected = np.vecdot(values, coefficients[level])
    np.testing.assert_allclose(np.asarray(jax.jit(multiply)(design, coefficients))[own], expected, atol=1e-4)
    np.testing.assert_allclose(
        multiply_draws(Blocks(level, values), coefficients.reshape(1, -1))[0], expected
    )


@pytest.mark.parametrize(
    "term", ["field(time=year, dynamics='ar1')", "field(by=u)", "field(by=C(year), factors=2)"]
)
def test_a_field_computed_once_at_each_station_has_the_same_density(term, monkeypatch):
    rng = np.random.default_rng(0)
    x, y = rng.random((2, 20))[:, rng.integers(20, size=90)]
    columns = {"x": x, "y": y, "u": rng.normal(size=90), "year": rng.integers(3, size=90)}
    table, found = pd.DataFrame(columns).assign(count=rng.poisson(2, 90)), []
    for fewest in (10**9, 0):
        monkeypatch.setattr(field, "_FEWEST_ENTRIES_BY_SITE", fewest)
        spec = sn.SpatialGLMM(f"count ~ {term}", "poisson", coords=("x", "y"), rank=6, range=0.4)
        model, designs, data = spec.numpyro_model(table)
        assert sum(block.by_site is not None for block in model.blocks) == (0 if fewest else 2)
        found.append(density_somewhere(model, designs, data))
    np.testing.assert_allclose(*found, rtol=1e-5)


def density_somewhere(model, designs, data):
    def value(site):
        is_latent = site["type"] == "sample" and not site["is_observed"]
        return np.random.default_rng(0).uniform(0.1, 0.9, site["fn"].shape()) if is_latent else None

    return jax.jit(
        lambda: log_density(handlers.substitute(model, substitute_fn=value), designs, data, {})[0]
    )()
