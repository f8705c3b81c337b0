"""float32, which is JAX's default, beside float64."""

import itertools
from dataclasses import replace

import jax
import numpy as np
import pytest
import reference

import jaxcascade as jc

FAR = 7e4  # where neighbouring times in float32 are 0.008 apart


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


def true_fidelity(pulses, target):
    """By SciPy, in float64 and from time zero."""
    times, couplings = np.asarray(pulses.times, float), np.asarray(pulses.couplings, complex)
    with jax.enable_x64(True):
        protocol = jc.Protocol(jc.Pulses(times - times[0], couplings), np.asarray(target))
        return float(jc.fidelity(reference.replay(protocol)[0], protocol.target))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_designed_protocol_far_from_zero_is_accepted_until_rounding_changes_it(
    designed, float32, dtype
):
    times, couplings = np.asarray(designed.pulses.times), np.asarray(designed.pulses.couplings)
    shifted = jc.Pulses((times + FAR).astype(dtype), couplings)
    assert true_fidelity(shifted, designed.target) == pytest.approx(0.99, abs=3e-5)
    with pytest.warns(jc.Notice, match="float32 has only times 0.062 apart"):
        jc.Pulses((times + 1e6).astype(dtype), couplings)
    with pytest.raises(jc.InputError, match="closer together than float32 can tell"):
        jc.Pulses((times + 9e6).astype(dtype), couplings)


@pytest.mark.parametrize("start", [-FAR, 0.0, FAR])
def test_a_jump_too_sharp_for_float32_becomes_the_sharpest_that_it_has(float32, start):
    pulses = jc.Pulses(start + np.array([0, 8, 8 + 1e-9, 16]), [[1, 1], [1, 1], [1, 0.9], [1, 0.9]])
    times = np.asarray(pulses.times)
    assert times[1] == start + 8
    assert times[2] == np.nextafter(times[1], np.float32(np.inf))


def test_a_window_that_float32_cannot_hold_is_not_cut_silently(float32):
    pulses = jc.Pulses([FAR, FAR + 2], np.ones((2, 2)))
    assert pulses.between(FAR + 0.5, FAR + 1).duration == 0.5
    with pytest.warns(jc.Notice, match="changes these pulses by about 1.5%"):
        pulses.between(FAR, FAR + 0.1)  # 13 steps of 1/128


def test_dark_state_far_from_zero(float32):
    elapsed = np.linspace(-10, 10, 201)
    pulses = jc.dark_state(elapsed + FAR, (1 + np.exp(-elapsed[:, None])) ** -0.5, [[1]])
    assert true_fidelity(pulses, [[1]]) > 0.9997


def test_noise_far_from_zero_is_the_noise_near_it(float32):
    noise, times = jc.PulseNoise(1.0, 100.0), np.arange(6) * 1e-3
    np.testing.assert_allclose(noise.sample(times + FAR), noise.sample(times), atol=1e-6)


@pytest.mark.parametrize("start", [0.0, 3.3, FAR])
@pytest.mark.parametrize("double", [True, False])
def test_a_pulse_of_whole_samples_exports_as_that_many(double, start):
    device = jc.Device(linewidth_mhz=7.3, arrival_ns=[0, 2])
    with jax.enable_x64(double):
        for ns in range(90, 110):
            pulses = jc.Pulses([start, start + ns / device.ns(1)], np.ones((2, 2)))
            waveforms = jc.export(pulses, replace(device, frequency_ghz=0))
            assert waveforms.duration_ns == pytest.approx(ns, abs=1e-10)
            np.testing.assert_allclose(waveforms.iq[:, 0], [1] * ns + [0, 0], atol=1e-10)
        longer = jc.Pulses([0, 96.001 / device.ns(1)], np.ones((2, 2)))
        assert len(jc.export(longer, jc.Device(linewidth_mhz=7.3)).iq) == 97


def lossy_pairs(r, t, pairs=2):
    return jc.GaussianState.two_mode_squeezed([r] * pairs).through(t * jc.unitaries.haar(pairs))


@pytest.mark.parametrize(("r", "pairs", "error"), [(0.3, 2, 5e-5), (2, 2, 5e-4), (0.7, 16, 1e-4)])
def test_gaussian_fidelity_in_float32_has_its_closed_form(float32, r, pairs, error):
    for t, s in itertools.combinations_with_replacement([1, 0.9999, 0.995, 0.9, 0.3], 2):
        overlap = t * s + np.sqrt((1 - t * t) * (1 - s * s))
        expected = (np.cosh(r) ** 2 - overlap * np.sinh(r) ** 2) ** (-2 * pairs)
        found = lossy_pairs(r, t, pairs).fidelity(lossy_pairs(r, s, pairs))
        assert found <= 1
        assert found == pytest.approx(expected, abs=1e-5 if t == s else error)


def test_gaussian_fidelity_in_float32_near_purity_and_beside_a_hot_mode(float32):
    state = jc.GaussianState.squeezed([0.3] * 4).through(0.995 * np.eye(4))
    assert state.fidelity(state) == pytest.approx(1, abs=2e-6)
    a, b = np.array([1, 1.001, 1.01, 200]), np.array([3, 1.004, 1, 220])
    first, second = (jc.GaussianState(np.zeros(8), np.diag(np.r_[v, v])) for v in (a, b))
    expected = np.prod(2 / (np.sqrt((a + 1) * (b + 1)) - np.sqrt((a - 1) * (b - 1)))) ** 2
    assert first.fidelity(second) == pytest.approx(expected, abs=2e-5)


def test_squeezing_beyond_float32_is_announced_and_then_refused(float32):
    along_the_axes = [jc.GaussianState.squeezed([r, -r, 0, 0]) for r in (5.0, 5.5)]
    assert along_the_axes[0].fidelity(along_the_axes[1]) == pytest.approx(np.cosh(0.5) ** -2, 1e-5)
    for measure in (lambda state: state.fidelity(state), lambda state: state.log_negativity([0])):
        with pytest.warns(jc.Notice, match="float32 holds the squeezed variances only to about"):
            measure(lossy_pairs(3, 1))
        with pytest.raises(jc.InputError, match="more strongly than float32 can hold"):
            measure(lossy_pairs(5, 1))


def test_own_emitters_far_from_zero_keep_their_times_and_reach_the_goal(float32):
    elapsed = np.linspace(-10.03, 10.03, 201)
    samples = (1 + np.exp(-elapsed[:, None])) ** -0.5
    for emitters in ((elapsed + FAR, samples), lambda t: (1 + np.exp(FAR - t)) ** -0.5):
        protocol = jc.design([[1.0]], emitters=emitters, window=FAR + elapsed[[0, -1]])
        assert abs(protocol.pulses.times[0] - FAR) < 10
        assert protocol.fidelity >= 0.99
        assert protocol.fidelity == pytest.approx(true_fidelity(protocol.pulses, [[1]]), abs=1e-5)


def test_plain_arithmetic_keeps_the_bits_that_saved_studies_are_keyed_by(float32):
    def ramps(t):
        return [t * 0.3 * 0.7, 1 - t * 0.1]

    times = np.linspace(0, 3, 50)
    expected = np.transpose(ramps(times.astype(np.float32)))
    np.testing.assert_array_equal(jc.Pulses.from_function(ramps, times).couplings, expected)
