"""Semi-implicit variational inference for NumPyro, with spatial GLMMs on basis expansions."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .diagnostics import plots as plots
    from .diagnostics import scores as scores
    from .diagnostics.comparison import compare as compare
    from .guide.elbo import SurrogateELBO as SurrogateELBO
    from .guide.semi_implicit import SemiImplicitGuide as SemiImplicitGuide
    from .inference.fit import fit as fit
    from .inference.from_svi import from_svi as from_svi
    from .inference.mh import MH as MH
    from .inference.nuts import NUTS as NUTS
    from .inference.posterior import FitWarning as FitWarning
    from .inference.posterior import Posterior as Posterior
    from .inference.random_walk import RandomWalkMetropolis as RandomWalkMetropolis
    from .inference.sivi import SIVI as SIVI
    from .regression.spec import SpatialGLMM as SpatialGLMM
    from .regression.storage import load as load
    from .spatial.bases.bisquare import bisquare_basis as bisquare_basis
    from .spatial.bases.matern import matern_basis as matern_basis
    from .spatial.bases.moran import moran_basis as moran_basis
    from .spatial.model import BasisSGLMM as BasisSGLMM
    from .spatial.priors import Priors as Priors
    from .spatial.simulation import simulate as simulate

# Names load on first use, so that the command line answers `--help` without importing JAX.
_HOMES = {
    "SemiImplicitGuide": "guide.semi_implicit",
    "SurrogateELBO": "guide.elbo",
    "fit": "inference.fit",
    "SIVI": "inference.sivi",
    "NUTS": "inference.nuts",
    "MH": "inference.mh",
    "RandomWalkMetropolis": "inference.random_walk",
    "Posterior": "inference.posterior",
    "FitWarning": "inference.posterior",
    "from_svi": "inference.from_svi",
    "compare": "diagnostics.comparison",
    "BasisSGLMM": "spatial.model",
    "Priors": "spatial.priors",
    "matern_basis": "spatial.bases.matern",
    "moran_basis": "spatial.bases.moran",
    "bisquare_basis": "spatial.bases.bisquare",
    "simulate": "spatial.simulation",
    "SpatialGLMM": "regression.spec",
    "load": "regression.storage",
}
_MODULES = ("plots", "scores")

__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in _MODULES:
        return import_module(f"{__name__}.diagnostics.{name}")
    if name == "__version__":
        return import_module("importlib.metadata").version("sivi-numpyro")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
