"""Semi-implicit variational inference for NumPyro, with spatial GLMMs on basis expansions."""

from importlib import import_module
from typing import Any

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


def __getattr__(name: str) -> Any:
    if name in ("scores", "plots"):
        return import_module(f"{__name__}.diagnostics.{name}")
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
