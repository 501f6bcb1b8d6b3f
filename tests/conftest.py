import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

# Most of the tests' time goes to compiling, and these halve it. XLA aborts on a flag that it does not know.
if jax.__version__.startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_llvm_disable_expensive_passes=true"
    )

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference posteriors that may lie beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("needs the data and reference posteriors in ../shared")
    return folder


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield
