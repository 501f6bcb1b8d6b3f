import gc
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings

import sivi_numpyro as sn
from sivi_numpyro.target import compilation

# Most of the tests' time would go to optimising code that runs for a moment. Workers share the cores.
UNOPTIMISED = "--xla_backend_optimization_level=0"
# XLA aborts on a flag that it does not know.
OLD_EMITTERS = " --xla_cpu_use_fusion_emitters=false" * jax.__version__.startswith("0.10.")
ONE_THREAD = " --xla_cpu_parallel_codegen_split_count=1 --xla_cpu_multi_thread_eigen=false"
os.environ.setdefault("XLA_FLAGS", UNOPTIMISED + OLD_EMITTERS + ONE_THREAD)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tracing makes millions of small objects, and the collector would keep walking all that earlier tests left.
gc.set_threshold(200_000, 30, 100)

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_configure():
    # The day's first import of ArviZ 0.x writes a stamp through a temporary file of a fixed name, and fails
    # if another process does so too. So it is made here, before the workers start.
    import arviz  # noqa: F401


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference posteriors that may lie beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("needs the data and reference posteriors in ../shared")
    return folder


@pytest.fixture(scope="module")
def optimised():
    """The package's own compiler settings, for tests that compute more than they compile."""
    jax.devices()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XLA_FLAGS", os.environ["XLA_FLAGS"].replace(UNOPTIMISED, "").strip())
        compilation._compiler_options.cache_clear()
        yield
    compilation._compiler_options.cache_clear()


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


class Arbitrary:
    """A method that compiles nothing: its draws have the right shapes, and say nothing of the data."""

    def run(self, key, target, *, num_draws, progress_bar):
        rng, shapes = np.random.default_rng(0), target.outputs.output_shapes()
        draws = {site: rng.uniform(0.1, 0.9, (num_draws, *shape)) for site, shape in shapes.items()}
        return sn.Posterior(draws=draws, method="arbitrary", model=target.model)


@pytest.fixture(scope="session")
def fit_arbitrarily():
    return lambda spec, table: spec.fit(table, method=Arbitrary(), num_draws=64)
