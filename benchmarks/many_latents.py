"""Models with thousands of latents: time beside NumPyro's default NUTS, and growth with a lattice's size.

    python -m benchmarks.many_latents nuts FOLDER [CASE ...]  # holds many_latents.py and reference/
    python -m benchmarks.many_latents lattice [CELLS ...]

Every timing is made in a new process, compilation included. NUTS runs until its least effective sample size
is 1,000, or until it has taken `LOST` times as long as `fit`.
"""

import importlib
import json
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from scipy import fft

import sivi_numpyro as sn
from benchmarks import records, truth

LOST = 4.5


def cases_in(folder):
    sys.path.insert(0, folder)
    return importlib.import_module("many_latents")


def timed_fit(model, kwargs):
    began, cpu = time.perf_counter(), time.process_time()
    posterior = sn.fit(0, model, progress_bar=False, **kwargs)
    times = {
        "seconds": time.perf_counter() - began,
        "cpu": time.process_time() - cpu,
        "gb": records.peak_gb(),
    }
    return posterior, times | {"trusted": posterior.trusted, "ess": posterior.diagnostics["min_ess"]}


def by_fit(folder, name):
    posterior, record = timed_fit(*cases_in(folder).load(name))
    return record | truth.errors(posterior.draws, np.load(Path(folder) / "reference" / f"{name}.npz"))


def by_nuts(folder, name):
    """Seconds for 1,000 steps of warm-up, and for draws in blocks until their ESS is 1,000."""
    model, kwargs = cases_in(folder).load(name)
    mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=1000, progress_bar=False)
    seconds, ess, blocks = 0.0, 0.0, []
    while ess < 1000:
        began = time.perf_counter()
        mcmc.run(mcmc.last_state.rng_key if blocks else jax.random.key(0), **kwargs)
        blocks.append(
            np.column_stack([np.reshape(x, (1000, -1)) for x in jax.device_get(mcmc.get_samples()).values()])
        )
        last = time.perf_counter() - began
        mcmc.post_warmup_state, before = mcmc.last_state, ess
        seconds, ess = seconds + last, effective_sample_size(np.concatenate(blocks)[None]).min()
    # Only the needed share of the last block is charged.
    return {"seconds": seconds - last * (ess - 1000) / (ess - before)}


def lattice(cells):
    """Poisson counts on an intrinsic autoregression, and how often 95% intervals hold its log rates."""
    side, rng = round(int(cells) ** 0.5), np.random.default_rng(0)
    cell = np.arange(side**2).reshape(side, side)
    a, b = np.append(cell[1:], cell[:, 1:]), np.append(cell[:-1], cell[:, :-1])
    spectrum = np.add.outer(*[2 - 2 * np.cos(np.pi * np.arange(side) / side)] * 2)
    spectrum[0, 0] = np.inf
    field = fft.idctn(rng.normal(size=spectrum.shape) / np.sqrt(spectrum), norm="ortho").ravel()

    def model(y):
        level, sd = numpyro.sample("level", dist.Normal(0, 3)), numpyro.sample("sd", dist.HalfNormal())
        x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), (len(y),)))
        numpyro.factor("edges", -jnp.sum((x[a] - x[b]) ** 2) / 2)
        numpyro.factor("sum", dist.Normal(0, 0.001 * len(y)).log_prob(x.sum()))
        numpyro.sample("y", dist.Poisson(jnp.exp(level + sd * x)).to_event(1), obs=y)

    posterior, record = timed_fit(model, {"y": rng.poisson(np.exp(0.5 + 0.7 * field))})
    level, sd, x = (posterior.draws[name] for name in ("level", "sd", "x"))
    below = sum(level[k] + sd[k] * x[k] < 0.5 + 0.7 * field for k in range(len(x))) / len(x)
    return record | {"coverage": np.mean(abs(below - 0.5) < 0.475)}


def apart(function, *arguments, limit=None):
    """A function of this file in a new process, or None if it takes over `limit` seconds."""
    command = [sys.executable, "-m", "benchmarks.many_latents", "--call", function.__name__, *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        process.stdout.readline()  # The clock starts after the imports.
        try:
            process.wait(limit)
        except subprocess.TimeoutExpired:
            process.kill()
            return None
        return json.loads(process.stdout.read())


def beside_nuts(folder, *names):
    print("| Problem | `fit`, s | CPU s | KS | Least ESS | NUTS, s | `fit` / NUTS |\n|" + "---|" * 7)
    for name in names or cases_in(folder).CASES:
        ours = apart(by_fit, folder, name)
        nuts = apart(by_nuts, folder, name, limit=LOST * ours["seconds"])
        theirs = (
            f"{nuts['seconds']:.0f} | {ours['seconds'] / nuts['seconds']:.2f}"
            if nuts
            else f"over {LOST * ours['seconds']:.0f} | under {1 / LOST:.2f}"
        )
        print(
            f"| {name} | {ours['seconds']:.0f} | {ours['cpu']:.0f} | {ours['ks']:.3f} "
            f"| {ours['ess']:.0f} | {theirs} |",
            flush=True,
        )


def lattices(*sizes):
    for cells in sizes or ("5000", "50000"):
        print(cells, "cells:", apart(lattice, cells), flush=True)


if __name__ == "__main__":
    task, *arguments = sys.argv[1:] or [""]
    if task == "--call":
        print(flush=True)
        print(json.dumps(globals()[arguments[0]](*arguments[1:]), default=float))
    elif task in ("nuts", "lattice"):
        {"nuts": beside_nuts, "lattice": lattices}[task](*arguments)
    else:
        sys.exit(__doc__)
