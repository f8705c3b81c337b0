"""No result disagrees with its own data."""

import dataclasses
from fractions import Fraction
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
import reference

import jaxcascade as jc

SQUARE = jc.Protocol(jc.Pulses([0.0, 2.0], np.ones((2, 2))), [[1.0]])
DEVICE = jc.Device(linewidth_mhz=1e3 / (2 * np.pi), sample_rate_gsps=4)  # 1/γ_max = 1 ns


def true_fidelity(protocol):
    return float(jc.fidelity(reference.replay(protocol)[0], protocol.target))


def test_a_report_follows_its_protocol_to_another_network(designed):
    lossy = dataclasses.replace(designed, network=jc.Network(channel_loss=0.25))
    assert lossy.report.fidelity == pytest.approx(0.75 * designed.fidelity, abs=1e-9)
    assert lossy.report.reached
    assert lossy.report.parameters == designed.report.parameters
    assert dataclasses.replace(designed, target=None).report is None


def test_a_protocol_with_edited_pulses_gives_and_saves_their_fidelity(designed, tmp_path):
    weak = eqx.tree_at(lambda p: p.pulses.couplings, designed, replace_fn=lambda g: 0.5 * g)
    jc.save(weak, tmp_path / "weak.npz")
    report, expected = jc.load(tmp_path / "weak.npz").report, true_fidelity(weak)
    assert (weak.fidelity, report.fidelity) == pytest.approx((expected, expected), abs=1e-7)
    assert f"fidelity={expected:.4f}"[:-1] in repr(weak)
    assert not report.reached
    assert jax.jit(lambda x: x * weak.fidelity)(1.0) == pytest.approx(expected, abs=1e-7)


def test_protocols_with_reports_still_stack_and_pass_through_jit(designed):
    lossy = dataclasses.replace(designed, network=jc.Network(channel_loss=0.25))
    expected = designed.fidelity * np.array([1, 0.75])
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), designed, lossy)
    np.testing.assert_allclose(stacked.fidelity, expected)
    unchanged = jax.jit(lambda protocol: protocol)
    np.testing.assert_allclose([unchanged(p).fidelity for p in (designed, lossy)], expected)


@pytest.mark.parametrize("name", ["w.csv", "w.npz"])
def test_waveforms_edited_in_place_give_and_save_their_new_fidelity(tmp_path, name):
    waveforms, path = jc.export(SQUARE, DEVICE, bits=8), tmp_path / name
    assert waveforms.fidelity == pytest.approx(4 * np.exp(-2), abs=1e-5)
    waveforms.iq[:, 1] *= 0.5
    # |G_BA| = 2ab (exp(−b²T/2) − exp(−a²T/2)) / (a² − b²), for constant couplings a and b.
    expected = ((np.exp(-0.25) - np.exp(-1)) / 0.75) ** 2
    assert waveforms.fidelity == pytest.approx(expected, abs=1e-5)
    jc.save_waveforms(waveforms, path)
    text = path.read_text() if name == "w.csv" else str(np.load(path)["settings"])
    assert repr(waveforms.fidelity) in text
    assert jc.load_waveforms(path).bits is None  # 63.5 is no level
    waveforms.iq[:, 1] *= 3
    with pytest.warns(jc.Notice, match="1.5 of full scale"):
        jc.save_waveforms(waveforms, path)


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("bits", [None, 2, 5, 14, 24, 32])
def test_exported_samples_never_exceed_full_scale(double, bits):
    phases = np.r_[0, np.pi, np.pi / 2, np.arctan2(3, 4), np.linspace(0.1, 6, 60)]
    device = jc.Device(linewidth_mhz=np.linspace(5, 9, 64), propagation_phase_rad=phases)
    with jax.enable_x64(double):
        for height in (1, 1 + 5e-7):  # what `export` still takes for rounding
            full = height * np.sqrt(np.linspace(5, 9, 64) / 9)
            iq = jc.export(jc.Pulses([0, 3], [full, full]), device, bits=bits).iq
            assert max(np.abs(iq).max(), np.abs(iq.real).max(), np.abs(iq.imag).max()) <= 1
            assert all(Fraction(z.real) ** 2 + Fraction(z.imag) ** 2 <= 1 for z in np.unique(iq))
            level = 0 if bits is None else 1.5 / (2 ** (bits - 1) - 1)
            np.testing.assert_allclose(iq[5], np.exp(-1j * phases), atol=level + 2e-7)


@pytest.fixture(scope="module")
def study():
    return jc.load_study(Path(__file__).parent / "fixtures" / "study-v1.npz")


def test_editing_what_a_study_hands_out_cannot_set_it_against_itself(study):
    rows = study.rows()
    for array in (study.samples, study.to_xarray()["fidelity"].values, *study.axes.values()):
        array *= 0
    assert study.rows() == rows
    np.testing.assert_allclose(np.nanstd(study.samples, axis=-1, ddof=1), study.std)


def test_xarray_gives_mean_and_std_by_name(study):
    dataset = study.to_xarray()
    np.testing.assert_array_equal(dataset["mean"], study.mean)
    np.testing.assert_allclose(dataset["std"], dataset["fidelity"].std("realisation", ddof=1))


def test_the_summaries_of_photon_counts_follow_their_probabilities():
    counts = jc.PhotonCounts(1, np.array([[1], [0]]), np.array([0.9, 0.1]), np.array([1.0, 0.0]))
    assert counts.distance == pytest.approx(0.1)
    counts.probabilities[:] = 0.6, 0.4
    assert (counts.distance, *counts.arrivals) == pytest.approx((0.4, 0.4, 0.6))
