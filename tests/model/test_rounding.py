"""Times in float32, far from zero."""

import numpy as np
import pytest
from exact import fidelity_in_float64
from examples import FAR

import jaxcascade as jc


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_designed_protocol_far_from_zero_is_accepted_until_rounding_changes_it(
    designed, float32, dtype
):
    times, couplings = np.asarray(designed.pulses.times), np.asarray(designed.pulses.couplings)
    shifted = jc.Pulses((times + FAR).astype(dtype), couplings)
    assert fidelity_in_float64(shifted, designed.target) == pytest.approx(0.99, abs=3e-5)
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
