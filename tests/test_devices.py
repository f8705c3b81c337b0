"""What runs where. The second CPU device stands in for the host, and the first for a GPU."""

import os
import types

import jax
import numpy as np
import pytest
from test_kernels import BATCHES, random_disturbances, random_steps

import jaxcascade as jc
from jaxcascade import parallel, placement, programs
from jaxcascade.cli.cluster import own_gpus
from jaxcascade.diagnosis import installation, trials
from jaxcascade.dynamics import pieces
from jaxcascade.dynamics.batch import Tile
from jaxcascade.kernels import library
from jaxcascade.model import lookup
from jaxcascade.noise import swept
from jaxcascade.refinement.descent import Descent


@pytest.fixture
def places(monkeypatch):
    """The devices on which each of our programs has left its results."""
    gpu, host = jax.devices()
    seen, names = {}, {gpu: "gpu", host: "host"}

    def watched(name, result):
        leaf = jax.tree.leaves(result)[0]
        if not isinstance(leaf, jax.core.Tracer):
            seen.setdefault(name, set()).update(names[device] for device in leaf.devices())
        return result

    run, take_round = programs.Program.__call__, Descent.take_round
    monkeypatch.setattr(placement, "host", lambda: host)
    monkeypatch.setattr(placement, "batch_devices", lambda: [gpu])
    monkeypatch.setattr(programs, "_folder", None)
    monkeypatch.setattr(
        Descent, "take_round", lambda d: (take_round(d), watched("descend", d.position.point))
    )
    monkeypatch.setattr(
        programs.Program, "__call__", lambda self, *a, **k: watched(self.name, run(self, *a, **k))
    )
    return seen


def test_sequential_work_goes_to_the_host_and_batches_do_not(places):
    protocol = jc.design([[1.0]])
    jc.robustness(protocol, jc.PulseNoise(1e-3, 1.0), 16)
    jc.optimize([[1.0]], duration=8, steps=1)
    assert places.pop(parallel.on_devices.name) == {"gpu"}
    assert {"descend", "jaxcascade.synthesis.window._recurse"} < places.keys()
    assert set().union(*places.values()) == {"host"}


def test_the_caller_has_the_last_word(places, monkeypatch):
    gpu, host = jax.devices()
    pulses = jc.Pulses([0, 2], np.ones((2, 2)))

    def where(work=lambda: jc.simulate(pulses).transfer):
        return work().devices()

    assert where() == {host}
    assert where(jax.jit(lambda: jc.simulate(pulses, method="wavefront").transfer)) == {gpu}
    assert where(lambda: jc.transfer_matrix(pulses)) == {gpu}
    with jax.default_device(gpu):
        assert where() == {gpu}
    monkeypatch.setattr(placement, "SMALL", 1)
    assert where() == {gpu}
    monkeypatch.setenv("JAXCASCADE_DEVICE", "cpu")
    assert where() == {host}
    monkeypatch.setattr(placement, "SMALL", 2)
    monkeypatch.setenv("JAXCASCADE_DEVICE", "gpu")
    with pytest.raises(jc.InputError, match="JAX finds none"):
        where()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert where() == {gpu}
    monkeypatch.setenv("JAXCASCADE_DEVICE", "tpu0")
    with pytest.raises(jc.InputError, match="auto, cpu or gpu"):
        where()


def test_batches_of_targets_fill_the_device(monkeypatch):
    card = types.SimpleNamespace(
        platform="gpu", process_index=0, memory_stats=lambda: {"bytes_limit": 2**35}
    )

    def stop(function, shared, items, chunk):
        raise StopIteration(chunk)

    monkeypatch.setattr(placement, "batch_devices", lambda: [card] * 2)
    monkeypatch.setattr(parallel, "spread", stop)
    with pytest.raises(StopIteration, match=r"^512$"):
        jc.design_many([[[1.0]]] * 1000)


@pytest.mark.parametrize(
    ("modes", "batch", "complex_", "kinds"),
    [(4, 3, False, BATCHES[1][3]), (3, 2, True, "fluctuations 2 drifts")],
)
def test_the_tiles_for_a_gpu_give_the_simple_sweep(modes, batch, complex_, kinds):
    random = np.random.default_rng(0)
    steps = random_steps(random, 7, modes, complex_)
    disturbances = random_disturbances(random, 7, 2 * modes, batch, complex_, kinds)
    sweep = jax.jit(swept.sweep_in_jax, static_argnames=("batch", "tile"))
    simple, tiled = (
        sweep(steps, disturbances, batch=batch, tile=tile)
        for tile in (Tile(), swept.gpu_tile(2 * modes))
    )
    for found, expected in zip(tiled, simple, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-7)


def test_a_study_planned_for_a_gpu_has_the_same_realisations(designed, monkeypatch):
    noise = jc.PulseNoise(1e-3, 1.0)
    usual = jc.robustness(designed, noise, 40).samples
    monkeypatch.setattr(parallel, "on_cpus", lambda: False)
    np.testing.assert_allclose(jc.robustness(designed, noise, 40).samples, usual, atol=1e-12)


@pytest.mark.parametrize(
    ("layout", "more", "expected"),
    [
        ("1(x2)", {}, []),
        ("4(x2)", {"SLURM_GPUS_PER_TASK": "1", "CUDA_VISIBLE_DEVICES": "1"}, []),
        ("4(x2)", {"CUDA_VISIBLE_DEVICES": "1"}, [0]),
        ("4(x2)", {}, [1]),
        ("4,2", {}, [1, 3]),
        ("2", {"JAX_LOCAL_DEVICE_IDS": "3"}, None),
        ("", {}, None),
    ],
)
def test_each_slurm_task_takes_its_share_of_the_gpus(layout, more, expected):
    environment = {"SLURM_LOCALID": "1", "SLURM_NODEID": "1", "CUDA_VISIBLE_DEVICES": "0,1,2,3"}
    assert own_gpus(environment | {"SLURM_STEP_TASKS_PER_NODE": layout} | more) == expected


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, "false"),
        ({"XLA_PYTHON_CLIENT_PREALLOCATE": "true"}, "true"),
        ({"XLA_PYTHON_CLIENT_MEM_FRACTION": ".5"}, None),
    ],
)
def test_a_command_reserves_memory_only_if_asked(cli, monkeypatch, given, expected):
    environment = {k: value for k, value in os.environ.items() if "XLA_PYTHON" not in k} | given
    monkeypatch.setattr(os, "environ", environment)
    cli("design nothing", status=2)
    assert environment.get("XLA_PYTHON_CLIENT_PREALLOCATE") == expected


def test_check_passes_and_fails_on_a_wrong_result(cli, monkeypatch, solves):
    versions = library.available()[-1:]  # the others have tests of their own
    monkeypatch.setattr(library, "available", lambda: versions)
    data = cli("check --json").data
    assert data["passed"]
    assert len(solves) >= 2 * (len(versions) + 1)  # each kernel replays for itself
    assert data["versions"]["jax"] == jax.__version__
    assert [one["kernel"] for one in data["checks"]] == [*versions, "jax"]
    assert all(one["from_closed_form"] < 1e-7 < one["runs_per_second"] for one in data["checks"])

    spread = parallel.spread
    monkeypatch.setattr(parallel, "spread", lambda *arguments: spread(*arguments) * 1.001)
    assert cli("check", status=1).stdout.count("MISMATCH") == len(versions) + 1
    assert not trials.DeviceCheck("gpu", "jax", 1e-4, failure="out of memory").passed


@pytest.mark.parametrize(("driver", "extra"), [("550.54.15", "cuda12"), ("580.65.06", "cuda13")])
def test_an_unused_gpu_gets_the_extra_that_suits_its_driver(monkeypatch, tmp_path, driver, extra):
    monkeypatch.setattr(installation, "_DRIVER", tmp_path / "version")
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    monkeypatch.setenv("PATH", str(tmp_path))
    for name in ("JAX_PLATFORMS", "CUDA_VISIBLE_DEVICES"):
        monkeypatch.delenv(name, raising=False)
    assert installation.gpu_advice() == ""
    (tmp_path / "version").write_text(f"NVRM version: NVIDIA UNIX x86_64 Kernel Module  {driver}")
    assert f"pip install '.[{extra}]'" in installation.gpu_advice()


@pytest.mark.parametrize("count", [2, 3, 17, 18, 300])
def test_the_search_for_a_gpu_finds_what_numpy_does(count):
    random = np.random.default_rng(count)
    edges, t = np.sort(random.integers(100, size=count)) / 1, np.arange(-2, 102, 0.5)
    expected = np.clip(np.searchsorted(edges, t, side="right") - 1, 0, count - 2)
    np.testing.assert_array_equal(jax.jit(pieces._by_sixteenths)(edges, t), expected)


def test_the_lookup_for_a_gpu_has_the_gradient_of_indexing():
    random = np.random.default_rng(0)
    table, index = random.normal(size=(5, 3)), random.integers(5, size=(4, 2))
    weights, expected = random.normal(size=(4, 2, 3)), np.zeros((5, 3))
    np.add.at(expected, index, weights)
    for rows in (lookup.rows, lookup._by_mask):
        gradient = jax.jit(jax.grad(lambda table, rows=rows: (rows(table, index) * weights).sum()))
        np.testing.assert_allclose(gradient(table), expected)
        assert "scatter" not in gradient.trace(table).lower(lowering_platforms=("cuda",)).as_text()
