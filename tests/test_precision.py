"""float32, which is JAX's default, beside float64."""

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
