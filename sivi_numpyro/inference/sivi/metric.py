"""The preconditioner for the short chains that correct a guide's draws."""

from typing import Any, NamedTuple

import numpy as np

from sivi_numpyro.gaussian.natural_gradient import Gaussian, matmul

# Past this many latents a dense product costs more than most models do.
_MAX_DENSE = 400


class LowRank(NamedTuple):
    """diag(sd) (I + V diag(boost) V'), for `sd` (D,), orthonormal `vectors` V (D, r) and `boost` (r,)."""

    sd: Any
    vectors: Any
    boost: Any

    def stretch(self, z: Any) -> Any:
        return self.sd * self._correlate(z)

    def pull_back(self, gradient: Any) -> Any:
        return self._correlate(self.sd * gradient)

    def _correlate(self, z: Any) -> Any:
        return z + matmul(matmul(z, self.vectors) * self.boost, self.vectors.T)


Metric = Gaussian | LowRank


def metric_for(gaussian: Gaussian, u: np.ndarray) -> Metric:
    """A square root of the posterior covariance, from the warm start and the guide's draws `u` (S, D)."""
    (count, size), dtype = u.shape, u.dtype
    u = np.clip(u, *np.quantile(u, [0.002, 0.998], axis=0))
    scale = gaussian.scale * u.std(0)
    if scale.ndim == 1:
        return Gaussian(gaussian.loc, scale)
    if size <= _MAX_DENSE:
        trust = count / (count + 10 * size)
        correlation = trust * np.atleast_2d(np.corrcoef(u.T)) + (1 - trust) * np.eye(size)
        return Gaussian(gaussian.loc, (scale @ np.linalg.cholesky(correlation)).astype(dtype))
    sd = np.linalg.norm(scale, axis=1)
    unit = scale / sd[:, None]
    values, vectors = np.linalg.eigh(unit @ unit.T)
    strong = (values < 0.5) | (values > 2)
    if strong.sum() > size / 8 or values[0] < 1e-4:
        return Gaussian(gaussian.loc, scale)
    # A round number of directions lets other data sets reuse the compiled program.
    kept = np.argsort(-abs(np.log(values)))[: 16 * (strong.sum() // 16 + 1)]
    return LowRank(sd, vectors[:, kept], np.sqrt(values[kept]) - 1)
