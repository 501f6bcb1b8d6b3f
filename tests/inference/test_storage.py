import dataclasses

import h5py
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import sivi_numpyro as sn
from sivi_numpyro.inference import storage


def model(y):
    level = numpyro.sample("level", dist.Normal())
    with numpyro.plate("rows", len(y)):
        numpyro.factor("y", dist.Normal(level).log_prob(y))


def example(count=12):
    random = np.random.default_rng(0)
    odd = {"a/b": np.ones((count, 2, 3), "float32"), "draw": np.arange(count), "β": np.ones((count, 0))}
    return sn.Posterior(
        draws={"level": random.normal(size=count), "flag": np.arange(count) > 3, "z": np.full(count, 1j)}
        | odd,
        method="nuts",
        model=model,
        num_chains=4,
        stages=("gaussian", "chains"),
        problems=("It is doubtful.",),
        diagnostics={"pareto_k": np.float32("inf")},
        losses=np.array([np.nan, 1.0]),
        sample_stats={"diverging": np.zeros(count, bool)},
        params={"scale": np.float32(2), "net": {"layers": [(np.eye(2), None)]}},
    )


@pytest.mark.parametrize("count", [12, 13])
def test_a_posterior_comes_back_whole(tmp_path, count):
    posterior = example(count)
    storage.write(tmp_path / "fit.nc", posterior)
    again = sn.load(tmp_path / "fit.nc")
    np.testing.assert_equal(vars(again) | {"model": model}, vars(posterior))
    assert [(name, x.dtype) for name, x in again.draws.items()] == [
        (n, x.dtype) for n, x in posterior.draws.items()
    ]


def test_a_loaded_posterior_asks_for_its_model_and_then_counts_factors(tmp_path):
    storage.write(tmp_path / "fit.nc", example())
    again, y = sn.load(tmp_path / "fit.nc"), np.arange(3.0)
    with pytest.raises(ValueError, match="needs its model again"):
        again.log_likelihood(y)
    terms = dataclasses.replace(again, model=model).log_likelihood(y)["y"]
    np.testing.assert_allclose(terms, stats.norm.logpdf(y, again.draws["level"][:, None]), atol=1e-5)


def test_a_newer_format_is_named(tmp_path):
    storage.write(tmp_path / "fit.nc", example())
    with h5py.File(tmp_path / "fit.nc", "r+") as file:
        file[storage.GROUP].attrs["format_version"] = 99
    with pytest.raises(ValueError, match="version 99.*upgrade"):
        sn.load(tmp_path / "fit.nc")


def test_a_damaged_file_is_refused(tmp_path):
    posterior = example()
    storage.write(tmp_path / "fit.nc", posterior)
    content = (tmp_path / "fit.nc").read_bytes()
    one_draw = posterior.draws["level"][5].tobytes()
    for damaged in (content[:-500], content.replace(one_draw, bytes(8))):
        (tmp_path / "fit.nc").write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated or damaged"):
            sn.load(tmp_path / "fit.nc")
