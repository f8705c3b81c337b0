"""Dephasing, against QuTiP's master equation and the equation of the second moments."""

from pathlib import Path

import jax
import numpy as np
import pytest
import qutip
import reference

import jaxcascade as jc
from jaxcascade.refinement.ensemble import Ensemble
from jaxcascade.refinement.request import Request

FIXTURES = Path(__file__).parent / "fixtures"
TIMES = np.linspace(-5, 5, 21)


def link(**network):
    pulses = jc.Pulses(TIMES, (1 + np.exp(np.outer(TIMES, [-1, 1]))) ** -0.5)
    return jc.Protocol(pulses, [[-1]], jc.Network(**network))


def exact_mean(protocol):
    """⟨F⟩ from ⟨G ⊗ G*⟩, whose entry (μ, ν) decays at 1/T_φ,μ + 1/T_φ,ν unless μ = ν."""
    network, modes = reference.fields(protocol.network), protocol.modes
    rates, nodes = network.pop("dephasing"), 2 * modes
    fading = np.add.outer(rates, rates) * (1 - np.eye(nodes))

    def derivative(g, y):
        m, rho = reference.dense_m(g, **network), y.reshape(modes, modes, nodes, nodes)
        return (-m @ rho - rho @ m.conj().T - fading * rho).ravel()

    start = np.einsum("aj,bk->jkab", *[np.eye(nodes, modes)] * 2)
    end = reference.integrate(
        protocol.pulses.times, protocol.pulses.couplings, derivative, start.ravel()
    )
    rho, target = end.reshape(start.shape)[..., modes:, modes:], np.asarray(protocol.target)
    overlap = np.einsum("aj,jkab,bk", target.conj(), rho, target)
    return (overlap + np.einsum("jjaa", rho)).real / (modes * (modes + 1))


def test_a_qubit_fares_as_in_the_master_equation():
    protocol = link(dephasing=[0.05, 0.02], decay=0.01, channel_loss=0.1, detunings=[0.3, 0.2])
    equation = jc.to_qutip(protocol, levels=2)
    start = (equation.fock([0]) + equation.fock([1])).unit()
    terms = equation.hamiltonian, start, equation.times, equation.collapse
    end = qutip.mesolve(*terms, options=equation.options).final_state
    (b,) = equation.b
    arrived, amplitude = 2 * qutip.expect(b.dag() * b, end), 2 * abs(qutip.expect(b, end))
    assert arrived == pytest.approx(exact_mean(protocol), abs=1e-6)

    study = jc.robustness(protocol, samples=100_000)
    assert abs(study.mean - arrived) < 3 * study.stderr
    assert study.process_fidelity == pytest.approx((1 + arrived + 2 * amplitude) / 4, abs=1.2e-3)
    assert study.rows()[0]["bell_fidelity"] == study.process_fidelity


@pytest.mark.parametrize("rates", [[0.1, 0, 0.3, 0.05], 3.0])
def test_a_gate_under_strong_dephasing(messy, rates):
    protocol = jc.Protocol(messy.pulses, messy.target, messy.network.replace(dephasing=rates))
    study = jc.robustness(protocol, samples=40_000)
    assert abs(study.mean - exact_mean(protocol)) < 3 * study.stderr
    assert abs(study.mean - study.nominal) > 10 * study.stderr
    with pytest.raises(jc.InputError, match="needs a study of one mode"):
        study.process_fidelity  # noqa: B018


def test_the_core_is_differentiable_in_the_rate():
    @jax.jit
    @jax.value_and_grad
    def mean(rate):
        method = jc.Wavefront(substeps=1)
        return jc.noisy_fidelities(link(dephasing=rate), (), [0, 1], method=method).mean()

    np.testing.assert_allclose(mean(0.1)[1], (mean(0.10001)[0] - mean(0.09999)[0]) / 2e-5, 1e-5)


def test_t2_gives_the_rate_of_pure_dephasing():
    device = jc.Device(linewidth_mhz=6.2, t1_us=12, t2_us=[6, 24])
    rates = np.asarray(device.network(1).dephasing) * 2 * np.pi * 6.2  # in 1/µs
    np.testing.assert_allclose(rates, [1 / 6 - 1 / 24, 0], atol=1e-15)
    assert jc.Device(linewidth_mhz=6.2, t1_us=7, t2_us=14).network(1).dephasing is None
    with pytest.raises(jc.InputError, match="T2 cannot exceed 2 T1, but at B1 t2_us is 25"):
        jc.Device(linewidth_mhz=6.2, t1_us=12, t2_us=[6, 25])
    with pytest.raises(jc.InputError, match="dephasing must be at least 0"):
        jc.Network(dephasing=-1)
    with pytest.raises(jc.InputError, match="unless the network has dephasing"):
        jc.robustness(link())


def test_the_commands(cli):
    jc.save(link(), "p.npz")
    plain, dephased = (
        cli(f"simulate p.npz --json {flag}").data for flag in ("", "--dephasing 0.1")
    )
    assert dephased["fidelity"] == plain["fidelity"]
    assert "leaves out the dephasing" in dephased["notices"][0]

    Path("d.toml").write_text(f"linewidth_mhz = {1 / (2 * np.pi)}\nt2_us = 10")
    by_flag, by_key = (
        cli(f"robustness p.npz --detunings 0.3 --json {flag}").data
        for flag in ("--dephasing 0.1", "--device d.toml")
    )
    assert by_flag["results"][0] == pytest.approx(by_key["results"][0])
    assert by_flag["results"][0]["mean"] < 0.8
    assert not by_flag["notices"]


def test_files_of_format_2_hold_dephasing_and_amplitudes(tmp_path):
    protocol = jc.load(FIXTURES / "protocol-v2-dephasing.npz")
    jax.tree.map(np.testing.assert_allclose, protocol, link(dephasing=[0.05, 0.02], detunings=0.3))
    jc.save(protocol, tmp_path / "p.npz")
    assert jc.load(tmp_path / "p.npz").network.dephasing.tolist() == [0.05, 0.02]
    with np.load(FIXTURES / "study-v2.npz") as raw:
        fidelities, *parts = raw["values"].T
    np.testing.assert_allclose(np.hypot(*parts) ** 2, fidelities)
    expected = (1 + fidelities.mean() + 2 * np.hypot(*np.mean(parts, axis=1))) / 4
    assert jc.load_study(FIXTURES / "study-v2.npz").process_fidelity == pytest.approx(expected)


def test_a_study_of_one_mode_without_amplitudes_resumes(tmp_path):
    protocol = link(dephasing=0.05, detunings=0.3)
    whole = jc.robustness(protocol)
    point = whole._points[0]
    jc.save_study(
        jc.Study(whole.settings, [point._replace(values=point.values[:9, :1])]), tmp_path / "s.npz"
    )
    assert "process_fidelity" not in jc.load_study(tmp_path / "s.npz").rows()[0]
    resumed = jc.robustness(protocol, out=tmp_path / "s.npz")
    np.testing.assert_array_equal(resumed.samples, whole.samples)
    assert resumed.process_fidelity == pytest.approx(whole.process_fidelity, abs=3e-3)


def test_a_robust_search_trains_on_the_true_mean_at_any_duration():
    """It draws the paths of a spectrum once, and then stretches them with the pulses."""
    white = jc.SpectralNoise([0, 1e6], [0.04] * 2, on="frequency")
    objective, protocol = jc.BestMeanFidelity(white, samples=20_000), link(dephasing=0.01)
    request = Request(-np.ones((1, 1, 1)), protocol.network, objective, None, 5.0, None, 0)
    ensemble = Ensemble.of(request, objective, jc.Freeform(intervals=20)._starts(request)[0])
    trained = ensemble.mean_fidelity(protocol.pulses, protocol.target)
    assert float(trained) == pytest.approx(exact_mean(link(dephasing=0.03)), abs=2e-3)
    with pytest.raises(jc.InputError, match="unless the network has dephasing"):
        jc.optimize([[1]], duration=5, objective=jc.BestMeanFidelity())
