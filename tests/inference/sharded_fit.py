"""Fit one model with its rows split over devices: `sharded_fit.py OUT.npz [PROCESS PORT]`."""

import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import sivi_numpyro as sn

ROWS = 12_000


def problem():
    data = sn.simulate(0, "poisson", ROWS)
    return sn.BasisSGLMM("poisson"), (data.X, sn.matern_basis(data.coords, rank=8)(data.coords), data.y)


if __name__ == "__main__":
    out, *distributed = sys.argv[1:]
    if distributed:
        process, address = int(distributed[0]), f"127.0.0.1:{distributed[1]}"
        jax.distributed.initialize(
            address, 2, process, coordinator_bind_address=address, initialization_timeout=120
        )
    else:
        jax.config.update("jax_num_cpu_devices", 4)
    model, arrays = problem()
    sharding = NamedSharding(jax.make_mesh((jax.device_count(),), ("rows",)), PartitionSpec("rows"))
    mine = (np.array_split(array, jax.process_count())[jax.process_index()] for array in arrays)
    sharded = [jax.make_array_from_process_local_data(sharding, array) for array in mine]
    assert sharded[0].addressable_shards[0].data.shape[0] == ROWS // jax.device_count() < ROWS
    posterior = sn.fit(0, model, *sharded, num_draws=8000, progress_bar=False)
    assert posterior.trusted
    np.savez(out, **posterior.draws)
