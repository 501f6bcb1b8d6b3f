"""Rows split over devices, and over processes, give the posterior of one device."""

import runpy
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import sivi_numpyro as sn

SCRIPT = str(Path(__file__).with_name("sharded_fit.py"))


@pytest.fixture(scope="module")
def single_device():
    model, arrays = runpy.run_path(SCRIPT)["problem"]()
    return sn.fit(1, model, *arrays, num_draws=8000, progress_bar=False).draws


def assert_same_posterior(path, expected):
    draws = np.load(path)
    for site, values in expected.items():
        assert np.all(abs(draws[site].mean(0) - values.mean(0)) < 0.08 * values.std(0)), site
        np.testing.assert_allclose(draws[site].std(0), values.std(0), rtol=0.05)


def test_four_devices_in_one_process(single_device, tmp_path):
    subprocess.run([sys.executable, SCRIPT, tmp_path / "draws.npz"], check=True, timeout=300)
    assert_same_posterior(tmp_path / "draws.npz", single_device)


def test_two_processes_that_each_hold_half_the_rows(single_device, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    paths = [tmp_path / f"{process}.npz" for process in range(2)]
    processes = [
        subprocess.Popen([sys.executable, SCRIPT, path, str(i), port]) for i, path in enumerate(paths)
    ]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    for path in paths:
        assert_same_posterior(path, single_device)
