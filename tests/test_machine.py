import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info

from sivi_numpyro import machine


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": "5000", "cpu.max": "250000 100000"}),
        ("0::/job/step", {"job/memory.max": "5000", "job/step/memory.max": "max", "job/step/cpu.max": "3 1"}),
        (
            "4:memory:/outside\n1:cpu,cpuacct:/job\n0::/",
            {
                "memory/memory.limit_in_bytes": "5000",
                "cpu/job/cpu.cfs_quota_us": "300",
                "cpu/job/cpu.cfs_period_us": "100",
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100",
            },
        ),
    ],
)
def test_the_limits_of_a_container_or_job_are_found(tmp_path, monkeypatch, membership, files):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (machine.memory_limit(), machine.cores()) == (5000, 3)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {7})
    assert machine.cores() == 1


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_the_blas_limit_lasts_until_the_last_of_overlapping_fits_ends():
    if (before := blas_threads()) <= {1}:
        pytest.skip("BLAS has one thread already")
    machine._libraries.cache_clear()
    first, second = machine.light_blas(10), machine.light_blas(10)
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        assert blas_threads() == {1}
        other.submit(second.__exit__, None, None, None).result()
        assert blas_threads() == before
