import contextlib
import json

import jax
import pytest
from click.testing import CliRunner
from examples import random_protocol

import jaxcascade as jc
from jaxcascade.cli import main
from jaxcascade.dynamics import adaptive


@pytest.fixture(scope="session")
def designed():
    """A complex unitary with no symmetry, so that no transpose or conjugate can hide."""
    return jc.design(jc.unitaries.haar(2, seed=3))


@pytest.fixture(scope="session")
def hadamard():
    return jc.design(jc.unitaries.hadamard(2))


@pytest.fixture(scope="session")
def messy():
    """Random complex pulses at uneven times, on a network with every imperfection."""
    return random_protocol(0)


@pytest.fixture(scope="session")
def lossy(designed, messy):
    """Good complex pulses for a complex unitary, spoilt by detunings and every loss."""
    network = messy.network.replace(
        detunings=0.1 * messy.network.detunings, decay=0.2 * messy.network.decay
    )
    return jc.Protocol(designed.pulses, designed.target, network)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def make_protocol():
    return random_protocol


@pytest.fixture
def compilations():
    """A context that lists the programs which JAX lowers inside it."""

    @contextlib.contextmanager
    def watch():
        seen = []

        def listen(event, seconds, **details):
            if event.endswith("jaxpr_to_mlir_module_duration"):
                seen.append(details.get("fun_name"))

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield seen
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return watch


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run a command line in a scratch folder. With --json, the parsed output is `.data`."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        arguments = line.split() if isinstance(line, str) else line
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert result.exit_code == status, result.output
        if "--json" in arguments and status != 2:
            result.data = json.loads(result.stdout)
        return result

    return run


@pytest.fixture
def solves(monkeypatch):
    """The number of intervals in each error-controlled solve so far."""
    seen, solve = [], adaptive.evolve_in_blocks

    def counted(intervals, *rest):
        if intervals.couplings.any():  # not the empty one that only compiles
            seen.append(len(intervals.widths))
        return solve(intervals, *rest)

    monkeypatch.setattr(adaptive, "evolve_in_blocks", counted)
    return seen
