"""Buffers and the mirror, against exact values, the dense model in SciPy, and QuTiP."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
import qutip
import reference
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcascade as jc
from jaxcascade.model.blocks import dense_generator

FIXTURES = Path(__file__).parent / "fixtures"
KINDS = ["buffers", "mirror", "both"]
FINE = jc.Wavefront(substeps=32)


def on_blocks(kind, seed=0):
    """Random pulses for N = 2, with every imperfection. All seeds share compiled programs."""
    random = np.random.default_rng(seed)
    phases = np.cumsum(random.normal(0, 0.5, (9, 4)), axis=0)
    couplings = random.uniform(0.4, 1, (9, 4)) * np.exp(1j * phases)
    network = jc.Network(
        detunings=random.uniform(-0.5, 0.5, 4),
        decay=random.uniform(0.01, 0.1, 4),
        channel_loss=random.uniform(0.05, 0.3),
        circulator_loss=random.uniform(0.02, 0.1),
    )
    buffers = {
        "buffer": random.uniform(0.5, 6, 4),
        "buffer_detunings": random.uniform(-1, 1, 4),
        "buffer_decay": random.uniform(0, 0.1, 4),
    }
    mirror = {"mirror": random.uniform(-np.pi, np.pi, 2)}
    fields = {"buffers": buffers, "mirror": mirror, "both": buffers | mirror}[kind]
    pulses = jc.Pulses(np.cumsum(random.uniform(0.2, 0.8, 9)), couplings)
    return jc.Protocol(pulses, jc.unitaries.haar(2, seed), network.replace(**fields))


def parts(protocol):
    return protocol.pulses.times, protocol.pulses.couplings, reference.fields(protocol.network)


def first_pair(times, couplings, **network):
    """G_BA of one mode. The two other nodes have no part in it, and let it share programs."""
    g = np.asarray(couplings)
    # Idle nodes at the two ends of the line, or at a node of the standing wave, change nothing.
    pulses = jc.Pulses(times, np.c_[0 * g, g, g, 0 * g])
    return complex(jc.simulate(pulses, network=jc.Network(**network)).transfer[0, 1])


def test_exact_values():
    assert first_pair([0, 2], [1, 1], buffer=4) == pytest.approx(-0.72178818, abs=1e-8)
    assert first_pair([0, 2], [1, 1], buffer=1000) == pytest.approx(-0.736495, abs=1e-6)
    at_45_degrees = first_pair([0, 2], [1, 1], mirror=[0, np.pi / 4])
    assert at_45_degrees == pytest.approx(-0.64373245 + 0.17873538j, abs=1e-8)
    times = np.linspace(-24, 24, 961)
    assert first_pair(times, 1 / np.cosh(times / 2), buffer=1) == pytest.approx(-1, abs=1e-7)


def test_the_link_of_magnard_and_others_with_its_pulses_in_closed_form():
    """The figures of docs/lab.md. Time is in 1/Γ, with Γ/2π = 6.2 MHz."""
    unit, kappa = 1e3 / (2 * np.pi * 6.2), np.array([8.9 / 6.2, 1])
    half = 125 / unit

    def emitter(t, k):
        e = np.exp(t)
        g = (1 - e + (1 + e) * k) / np.sqrt(((1 + e) * k - e) * k) / (2 * np.cosh(t / 2))
        return g * (np.abs(t) <= half)

    def efficiency(delay_ns):
        t = np.linspace(-half, half + delay_ns / unit, 500)
        pulses = jc.Pulses(
            t, np.c_[0 * t, emitter(t, kappa[0]), emitter(t[-1] - half - t, 1), 0 * t]
        )
        network = jc.Network(buffer=kappa.repeat(2), decay=unit / 12e3, channel_loss=0.223)
        return abs(jc.simulate(pulses, network=network).transfer[0, 1]) ** 2

    assert efficiency(7) < efficiency(9) > efficiency(11)
    assert efficiency(9) == pytest.approx(0.747, abs=5e-4)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=4)
@given(seed=st.integers(0, 1000))
def test_both_integrators_match_the_dense_model(kind, seed):
    protocol = on_blocks(kind, seed)
    times, couplings, network = parts(protocol)
    expected = reference.green(times, couplings, **network)
    np.testing.assert_allclose(jc.simulate(protocol).green, expected[:4, :2], atol=2e-8)
    swept = jc.transfer_matrix(protocol.pulses, protocol.network, method=FINE)
    np.testing.assert_allclose(swept, expected[2:4, :2], atol=2e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_the_dense_generator(kind):
    protocol = on_blocks(kind)
    clear_line = protocol.network.replace(channel_loss=0, circulator_loss=0)
    g = np.asarray(protocol.pulses.couplings)
    expected = [reference.dense_blocks(row, **reference.fields(clear_line))[0] for row in g]
    np.testing.assert_allclose(dense_generator(protocol.network, g), expected, atol=1e-14)


def test_wide_buffers_tend_to_the_papers_nodes(messy):
    plain = reference.replay(messy)[0]

    def distance(width):
        network = messy.network.replace(buffer=width)
        return np.abs(jc.transfer_matrix(messy.pulses, network, method=FINE) - plain).max()

    assert distance(1e4) < 1e-3
    assert distance(1e3) / distance(1e4) == pytest.approx(10, rel=0.05)


def test_the_papers_emitters_leave_all_modes_but_one_dark_before_a_mirror():
    times = np.linspace(0, 40, 9)
    emitters = np.asarray(jax.vmap(jc.LogisticEmitters(2, center=5))(times))
    pulses = jc.Pulses(times, np.c_[emitters, 0 * emitters])
    run = jc.simulate(pulses, np.eye(2), network=jc.Network(mirror=0))
    assert run.budget.left_in_a == pytest.approx(1 / 2, abs=1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_the_budget_matches_fluxes_integrated_by_scipy(kind):
    protocol = on_blocks(kind)
    times, couplings, network = parts(protocol)
    decay = np.r_[network["decay"], network.get("buffer_decay", [])]

    def derivative(g, y):
        m, fields = reference.dense_blocks(g, **network)
        green = y[:-3].reshape(-1, 2)
        flux = (np.abs(fields @ green) ** 2).mean(axis=1)
        lost = flux[3], decay @ (np.abs(green) ** 2).mean(axis=1), network["channel_loss"] * flux[1]
        return np.r_[(-m @ green).ravel(), lost]

    end = reference.integrate(
        times, couplings, derivative, np.r_[np.eye(len(decay), 2).ravel(), 0, 0, 0]
    )
    held = (np.abs(end[:-3].reshape(-1, 2)) ** 2).mean(axis=1)
    expected = dict(zip(["passed_beyond_b", "decay", "channel"], end[-3:].real, strict=True))
    expected |= {"left_in_a": held[:2].sum(), "circulators": 1 - held.sum() - end[-3:].real.sum()}
    expected["wrong_mixing"] = held[2:4].sum() - reference.replay(protocol)[1]
    if kind != "mirror":
        expected["left_in_buffers"] = held[4:].sum()
    assert jc.simulate(protocol).budget.as_dict() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("method", ["diffrax", FINE])
def test_the_field_in_the_line_during_and_after_the_pulses(method):
    protocol, state = on_blocks("both"), np.array([0.6, 0.8j])
    times, couplings, network = parts(protocol)
    run = jc.simulate(protocol, times=[times[4], times[-1] + 0.5], method=method)
    during = reference.green(times[:5], couplings[:5], **network)
    after = reference.green([0, 0.5], np.zeros((2, 4)), **network)
    after = after @ reference.green(times, couplings, **network)
    fields = reference.dense_blocks(couplings[4], **network)[1]
    for node in (1, 2, 3):
        expected = [fields[node] @ green[:, :2] @ state for green in (during, after)]
        np.testing.assert_allclose(run.out_field(state, node), expected, atol=1e-6)
    np.testing.assert_allclose(run.history, [during[:4, :2], after[:4, :2]], atol=1e-6)
    with pytest.raises(jc.InputError, match="both ways past A1"):
        run.out_field(0, "A1")


def test_gradients_by_the_hardware_match_differences_of_the_dense_model():
    protocol = on_blocks("both")
    network = protocol.network

    def reached(network):
        transfer = jc.transfer_matrix(protocol.pulses, network, method=jc.Wavefront(substeps=16))
        return jc.fidelity(transfer, protocol.target)

    slopes, random = jax.jit(jax.grad(reached))(network), np.random.default_rng(0)
    for name in ("buffer", "buffer_detunings", "buffer_decay", "mirror"):
        value = np.asarray(getattr(network, name))
        way = random.normal(size=value.shape)
        moved = (network.replace(**{name: value + step * way}) for step in (1e-4, -1e-4))
        above, below = (
            reference.replay(jc.Protocol(protocol.pulses, protocol.target, one))[1] for one in moved
        )
        assert getattr(slopes, name) @ way == pytest.approx((above - below) / 2e-4, rel=1e-4)


def test_blocks_lower_for_a_gpu_without_scatters_or_calls_to_the_host():
    protocol = on_blocks("both")

    def reached(pulses, buffer, mirror):
        network = protocol.network.replace(buffer=buffer, mirror=mirror)
        return jc.transfer_matrix(pulses, network).real.sum()

    traced = jax.jit(jax.grad(reached, (0, 1, 2))).trace(protocol.pulses, np.ones(4), np.ones(2))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert not re.findall("scatter|callback|custom_call|dot_general", text)


def test_noisy_runs_match_the_dense_model():
    from jaxcascade.dynamics.green import fixed_grid
    from jaxcascade.noise import noisy_protocol, paths, replayed

    protocol, method = on_blocks("both"), jc.Wavefront(substeps=12)
    noise = jc.PulseNoise(0.02, 1.0), jc.StaticErrors(gain=0.1, phase=0.1, detuning=0.1)
    study = jc.robustness(protocol, noise, 4, method=method)
    grid = fixed_grid(protocol.pulses, method)
    setup = noisy_protocol.NoisyProtocol(
        protocol.pulses, protocol.target, protocol.network, grid, *noise
    )

    @jax.jit
    def realisation(index):
        drawn = (
            noisy_protocol.draw_offsets(setup, index),
            noisy_protocol.draw_pulse_noise(setup, index),
        )
        offsets, path = jax.tree.map(lambda x: x[..., 0], drawn)
        return replayed.noisy_pieces(setup, offsets, path, paths.Paths()), offsets.detuning

    (edges, pairs), drift = jax.tree.map(np.asarray, realisation(np.array([3], np.uint32)))
    network, green = reference.fields(protocol.network), np.eye(8)
    network["detunings"] = network["detunings"] + drift
    for span, (early, late) in zip(np.c_[edges[:-1], edges[1:]], pairs, strict=True):
        if span[1] > span[0]:
            ends = (early + late) / 2 + np.outer([-1, 1], late - early) * np.sqrt(3) / 2
            green = reference.green(span, ends, **network) @ green
    expected = reference.fidelity(green[2:4, :2], np.asarray(protocol.target))
    assert study.samples[3] == pytest.approx(expected, rel=1e-4)
    assert expected != pytest.approx(study.nominal, rel=1e-2)


def test_thermal_noise_matches_the_moments_of_the_dense_model():
    protocol, thermal = on_blocks("both"), jc.Thermal(waveguide=0.7, baths=0.2, decay_baths=1.1)
    times, couplings, network = parts(protocol)
    decay = np.diag(np.r_[network["decay"], network["buffer_decay"]])
    one_pass = np.sqrt(1 - network["circulator_loss"])
    to_b1 = one_pass * np.sqrt(1 - network["channel_loss"])
    reach = np.r_[np.cos(network["mirror"]), -to_b1, to_b1 * one_pass**2]
    entering = np.r_[np.zeros(4), reach * np.sqrt(network["buffer"])]
    from_waveguide = np.outer(entering, entering)

    def derivative(g, y):
        m, moments = reference.dense_blocks(g, **network)[0], y.reshape(8, 8)
        from_line = m + m.conj().T - decay - from_waveguide
        added = 0.7 * from_waveguide + 0.2 * from_line + 1.1 * decay
        return (added - m @ moments - moments @ m.conj().T).ravel()

    expected = reference.integrate(times, couplings, derivative, np.zeros(64)).reshape(8, 8)
    np.testing.assert_allclose(jc.thermal_noise(protocol, thermal), expected[2:4, 2:4], atol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_qutip_moves_a_photon_as_the_dense_model_does(kind):
    protocol = on_blocks(kind)
    link = jc.to_qutip(protocol, 2, excitations=1)
    start = (link.fock([0, 0]) + link.fock([0, 1])).unit()
    end = qutip.mesolve(link.hamiltonian, start, link.times, link.collapse, options=link.options)
    found = [2 * qutip.expect(c, end.final_state) for c in (*link.a, *link.b, *link.buffers)]
    times, couplings, network = parts(protocol)
    np.testing.assert_allclose(found, reference.green(times, couplings, **network)[:, 1], atol=1e-5)


def test_a_protocol_of_format_2_opens_whole(tmp_path):
    protocol = jc.load(FIXTURES / "protocol-v2.npz")
    jax.tree.map(np.testing.assert_allclose, protocol, on_blocks("both"))
    jc.save(protocol, tmp_path / "again.npz")
    jax.tree.map(np.testing.assert_array_equal, jc.load(tmp_path / "again.npz"), protocol)
    with np.load(tmp_path / "again.npz") as arrays:
        assert arrays["version"] == 2


CHIP = {
    "buffer_mhz": [20, 20, 10, 10],
    "swap_mhz": 5,
    "buffer_detuning_mhz": 1,
    "buffer_t1_us": 2,
    "mirror_rad": [0.1, 0.4],
    "sample_rate_gsps": 0.25,
}


def test_a_device_with_a_swap_rate():
    device = jc.Device(**CHIP)
    network, unit = device.network(2), 2 * np.pi * 10  # 4λ²/κ of B, in 1/µs
    swap = network.max_coupling * np.sqrt(network.buffer) / 2
    np.testing.assert_allclose(swap * unit, 2 * np.pi * 5)
    np.testing.assert_allclose(network.buffer * unit, 2 * np.pi * np.array(CHIP["buffer_mhz"]))
    np.testing.assert_allclose(network.buffer_detunings * unit, 2 * np.pi)
    np.testing.assert_allclose(network.buffer_decay * unit, 1 / 2)
    np.testing.assert_array_equal(network.mirror, [0.1, 0.4])
    assert device.ns(unit) == pytest.approx(1e3)


@pytest.mark.parametrize("suffix", [".csv", ".npz"])
def test_waveforms_of_format_2_open_whole(suffix, tmp_path):
    waveforms = jc.load_waveforms(FIXTURES / f"waveforms-v2{suffix}")
    assert waveforms.device == jc.Device(**CHIP)
    assert waveforms.fidelity == pytest.approx(reference.replay(waveforms.played())[1], abs=1e-8)
    jc.save_waveforms(waveforms, tmp_path / f"again{suffix}")
    again = jc.load_waveforms(tmp_path / f"again{suffix}")
    assert (again.device, again.fidelity) == (waveforms.device, waveforms.fidelity)


def test_export_says_if_the_device_is_other_hardware():
    buffered = jc.Protocol(on_blocks("both").pulses, network=jc.Network(buffer=4))
    with pytest.warns(jc.Notice, match="the device has no buffers"):
        jc.export(buffered, jc.Device(linewidth_mhz=5))
    with pytest.warns(jc.Notice, match="buffers are not those"):
        jc.export(buffered, jc.Device(linewidth_mhz=5, buffer_mhz=10))


def test_the_flags(cli):
    protocol = on_blocks("both")
    jc.save(jc.Protocol(protocol.pulses, protocol.target), "p.npz")
    flags = " ".join(
        f"--{name.replace('_', '-')}={','.join(map(str, np.ravel(value)))}"
        for name, value in reference.fields(protocol.network).items()
        if name != "max_coupling"
    )
    transfer, fidelity = reference.replay(protocol)
    data = cli(f"simulate p.npz {flags} --json").data
    assert data["fidelity"] == pytest.approx(fidelity, abs=1e-8)
    assert data["budget"]["left_in_buffers"] > 0.01
    counts = cli(f"photons p.npz --input 1,0 {flags} --json").data["probabilities"]
    assert counts["0,1"] == pytest.approx(abs(transfer[1, 0]) ** 2, abs=1e-8)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jc.Network(buffer=0), "buffer must be at least"),
        (lambda: jc.Network(buffer=5e7), "not in SI units"),
        (lambda: jc.Network(buffer_decay=0.1), "need a buffer"),
        (lambda: jc.Network(buffer=[1, 2]).for_modes(2), "buffer needs one value or 4"),
        (lambda: jc.Network(mirror=[0] * 4).for_modes(2), "one phase or N = 2"),
        (lambda: jc.Device(swap_mhz=3), "swap_mhz needs buffer_mhz"),
        (lambda: jc.Device(buffer_mhz=3), "needs the key linewidth_mhz, or swap_mhz"),
        (lambda: jc.Device(**CHIP, linewidth_mhz=3), "not both"),
        (lambda: jc.Device(**CHIP | {"mirror_rad": [0] * 4}), "each of the 2 nodes of A"),
        (lambda: jc.Device(**CHIP, arrival_ns=[0, 1, 9, 9]), "the same for all nodes of A"),
        (lambda: jc.design_many([np.eye(2)], network=jc.Network(mirror=0)), "not for a mirror"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(jc.InputError, match=message):
        make()
