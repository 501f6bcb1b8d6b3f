"""Semi-implicit variational inference for NumPyro, with spatial GLMMs on basis expansions."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sivi_numpyro import distributions as distributions
    from sivi_numpyro import gis as gis
    from sivi_numpyro.diagnostics import plots as plots
    from sivi_numpyro.diagnostics import scores as scores
    from sivi_numpyro.diagnostics.comparison import compare as compare
    from sivi_numpyro.formula.wide import to_long as to_long
    from sivi_numpyro.guide.elbo import SurrogateELBO as SurrogateELBO
    from sivi_numpyro.guide.semi_implicit import SemiImplicitGuide as SemiImplicitGuide
    from sivi_numpyro.inference.fit import fit as fit
    from sivi_numpyro.inference.from_svi import from_svi as from_svi
    from sivi_numpyro.inference.mcmc.mh import MH as MH
    from sivi_numpyro.inference.mcmc.nuts import NUTS as NUTS
    from sivi_numpyro.inference.mcmc.random_walk import RandomWalkMetropolis as RandomWalkMetropolis
    from sivi_numpyro.inference.posterior import Posterior as Posterior
    from sivi_numpyro.inference.sivi.method import SIVI as SIVI
    from sivi_numpyro.regression.linear_predictor import LinearPredictor as LinearPredictor
    from sivi_numpyro.regression.loading import load as load
    from sivi_numpyro.regression.spec import SpatialGLMM as SpatialGLMM
    from sivi_numpyro.regression.spec import cross_validate as cross_validate
    from sivi_numpyro.spatial.bases.bisquare import bisquare_basis as bisquare_basis
    from sivi_numpyro.spatial.bases.matern import matern_basis as matern_basis
    from sivi_numpyro.spatial.bases.moran import moran_basis as moran_basis
    from sivi_numpyro.spatial.lattice_field import matern_lattice as matern_lattice
    from sivi_numpyro.spatial.model import BasisSGLMM as BasisSGLMM
    from sivi_numpyro.spatial.priors import Priors as Priors
    from sivi_numpyro.spatial.simulation import simulate as simulate
    from sivi_numpyro.validation import FitWarning as FitWarning

# Names load on first use, so that the command line answers `--help` without importing JAX.
_HOMES = {
    "SemiImplicitGuide": "guide.semi_implicit",
    "SurrogateELBO": "guide.elbo",
    "fit": "inference.fit",
    "SIVI": "inference.sivi.method",
    "NUTS": "inference.mcmc.nuts",
    "MH": "inference.mcmc.mh",
    "RandomWalkMetropolis": "inference.mcmc.random_walk",
    "Posterior": "inference.posterior",
    "FitWarning": "validation",
    "from_svi": "inference.from_svi",
    "compare": "diagnostics.comparison",
    "BasisSGLMM": "spatial.model",
    "Priors": "spatial.priors",
    "matern_basis": "spatial.bases.matern",
    "matern_lattice": "spatial.lattice_field",
    "moran_basis": "spatial.bases.moran",
    "bisquare_basis": "spatial.bases.bisquare",
    "simulate": "spatial.simulation",
    "SpatialGLMM": "regression.spec",
    "cross_validate": "regression.spec",
    "to_long": "formula.wide",
    "LinearPredictor": "regression.linear_predictor",
    "load": "regression.loading",
}
_MODULES = {
    "distributions": "distributions",
    "gis": "gis",
    "plots": "diagnostics.plots",
    "scores": "diagnostics.scores",
}

__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in _MODULES:
        return import_module(f"{__name__}.{_MODULES[name]}")
    if name == "__version__":
        return import_module("importlib.metadata").version("sivi-numpyro")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
