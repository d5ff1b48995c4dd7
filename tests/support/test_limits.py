import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import motac_jax as mj
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.support import hardware, limits
from motac_jax.support.arrays import compiled

GIB = 2**30
V1, V2 = "sys/fs/cgroup/memory/{}/memory.limit_in_bytes", "sys/fs/cgroup/{}/memory.max"

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="these are limits of Unix")


@pytest.fixture(autouse=True)
def machine(monkeypatch, tmp_path):
    """One of 64 GiB, with no limit on it, whose files are in `tmp_path`."""
    monkeypatch.setattr(limits, "_ROOT", tmp_path)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=64 * GIB))
    monkeypatch.setattr("resource.getrlimit", lambda _: (-1, -1))
    for name in "MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE":
        monkeypatch.delenv(f"SLURM_{name}", raising=False)


@pytest.mark.parametrize(
    ("groups", "files", "gib"),
    [
        (None, {}, 64),
        (None, {V2.format("."): 4 * GIB}, 4),
        ("0::/", {V2.format("."): "max"}, 64),
        ("0::/job/step", {V2.format("job"): 3 * GIB, V2.format("job/step"): "max"}, 3),
        ("0::/job/step", {V2.format("job"): 3 * GIB, V2.format("job/step"): 2 * GIB}, 2),
        ("0::/job", {V2.format("other"): GIB, V2.format("job"): 99 * GIB}, 64),
        ("5:cpu:/a\n4:memory:/b/c:d\n0::/", {V1.format("a"): GIB, V1.format("b/c:d"): 5 * GIB}, 5),
        ("4:cpu,memory:/docker/unmounted", {V1.format("."): 6 * GIB}, 6),
        ("4:memory:/", {V1.format("."): 9223372036854771712}, 64),
        ("nonsense", {V2.format("."): ""}, 64),
    ],
)
def test_the_least_limit_of_the_control_groups(tmp_path, groups, files, gib):
    for name, text in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert limits.host_memory() == gib * GIB


@pytest.mark.parametrize(
    ("job", "gib"),
    [
        ({"MEM_PER_NODE": "8192"}, 8),
        ({"MEM_PER_NODE": "0"}, 64),
        ({"MEM_PER_CPU": "1024", "CPUS_ON_NODE": "3"}, 3),
        ({"MEM_PER_CPU": "1024"}, 64),
        ({"MEM_PER_NODE": "plenty"}, 64),
    ],
)
def test_slurms_limit(monkeypatch, job, gib):
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert limits.host_memory() == gib * GIB


def test_the_limit_on_address_space(monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda _: (7 * GIB, -1))
    monkeypatch.setattr("psutil.Process.memory_info", lambda _: SimpleNamespace(vms=2 * GIB))
    assert limits.host_memory() == 5 * GIB


def gpu(n_bytes):
    stats = {"bytes_limit": n_bytes}
    return SimpleNamespace(platform="gpu", process_index=0, memory_stats=lambda: stats)


def test_a_job_must_fit_on_the_device_and_on_the_host():
    def check(gib, *devices, **options):
        hardware.check_device_memory("it", gib * GIB, "shrink it", devices=devices, **options)

    check(20, gpu(16 * GIB), gpu(24 * GIB))
    check(70, gpu(80 * GIB), on_host=GIB)
    with pytest.raises(mj.TooLargeError, match=r"on the GPU, it needs .* 17.2 GB.*JAX_PLATFORMS"):
        check(20, gpu(16 * GIB))
    with pytest.raises(mj.TooLargeError, match=r"^it needs .* 68.7 GB; shrink it$"):
        check(70, gpu(80 * GIB))


def test_a_small_device_refuses_a_fit_and_a_simulation(monkeypatch, town):
    for module in "support.hardware", "likelihood.devices":
        monkeypatch.setattr(f"motac_jax.{module}.default_device", lambda: gpu(10_000))
    with pytest.raises(mj.TooLargeError, match="on the GPU, a fit"):
        mj.fit(town.model(), town.y)
    with pytest.raises(mj.TooLargeError, match="on the GPU, the simulation"):
        town.truth().simulate(100, key=jax.random.key(0))


def test_a_default_device_may_be_a_platforms_name(monkeypatch):
    cpu, other = jax.local_devices(backend="cpu")[0], gpu(GIB)
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [cpu if backend else other])
    assert DeviceMesh.of(None).devices == (other,)
    for named in "cpu", cpu:
        with jax.default_device(named):
            assert DeviceMesh.of(None).devices == (cpu,)


def test_running_out_of_memory_in_a_program_gets_a_remedy():
    with pytest.raises(mj.TooLargeError, match=r"ran out of memory.*fewer paths"):
        compiled(lambda x: jnp.full(2**46, x))(np.float32(1))
