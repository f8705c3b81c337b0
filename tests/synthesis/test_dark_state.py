"""The recursion under transformations, in float32, and lowered for a GPU."""

import jax
import numpy as np
import pytest
import reference
from calculus import central_difference
from exact import fidelity_in_float64
from examples import FAR
from lowering import assert_stays_on_the_gpu

import jaxcascade as jc

MIXER = jc.unitaries.haar(2, seed=1)


def test_identical_emitters_and_a_recursion_with_no_floor_have_gradients():
    times = np.linspace(-6, 8, 40)

    @jax.jit
    def absorbed(delta):
        # The first sample is exactly zero, so the absorbers start at 0/0.
        emitters = jax.vmap(jc.LogisticEmitters(2, delta))(times) * (times > -6)[:, None]
        return jc.dark_state(times, emitters, MIXER, floor=0.0).absorbers.real.sum()

    values = [absorbed(delta) for delta in (0.0, 1e-6, 2e-6)]
    one_sided = np.array([-3, 4, -1]) @ values / 2e-6
    assert jax.jit(jax.grad(absorbed))(0.0) == pytest.approx(one_sided, rel=1e-5)


def test_dark_state_far_from_zero(float32):
    elapsed = np.linspace(-10, 10, 201)
    pulses = jc.dark_state(elapsed + FAR, (1 + np.exp(-elapsed[:, None])) ** -0.5, [[1]])
    assert fidelity_in_float64(pulses, [[1]]) > 0.9997


def test_own_emitters_far_from_zero_keep_their_times_and_reach_the_goal(float32):
    elapsed = np.linspace(-10.03, 10.03, 201)
    samples = (1 + np.exp(-elapsed[:, None])) ** -0.5
    for emitters in ((elapsed + FAR, samples), lambda t: (1 + np.exp(FAR - t)) ** -0.5):
        protocol = jc.design([[1.0]], emitters=emitters, window=FAR + elapsed[[0, -1]])
        assert abs(protocol.pulses.times[0] - FAR) < 10
        assert protocol.fidelity >= 0.99
        assert protocol.fidelity == pytest.approx(
            fidelity_in_float64(protocol.pulses, [[1]]), abs=1e-5
        )


TIMES = np.linspace(0, 24, 161)


def designed_fidelity(center, target, floor=1e-4, form="explicit"):
    emitters = jax.vmap(jc.LogisticEmitters(2, center=center))(TIMES)
    pulses = jc.dark_state(TIMES, emitters, target, floor=floor, form=form)
    return jc.fidelity(jc.transfer_matrix(pulses), target)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["explicit", "implicit"])
def test_recursion_under_vmap_and_grad(form):
    targets = np.stack([jc.unitaries.haar(2, 1), jc.unitaries.swap(2), jc.unitaries.identity(2)])
    both_of = jax.jit(
        jax.vmap(jax.value_and_grad(lambda *x: designed_fidelity(*x, form)), (None, 0, None))
    )
    # Without a floor the first instant is 0/0, and for the swap the field starts from zero too.
    for floor in (1e-4, 0.0):
        values, slopes = both_of(5.0, targets, floor)
        assert (values > 0.985).all()
        np.testing.assert_allclose(
            slopes,
            central_difference(lambda c, f=floor: both_of(c, targets, f)[0], 5.0, 1e-6),
            atol=1e-7,
        )
    assert np.isfinite(both_of(3000.0, targets, 0.0)[1]).all()  # emitters that underflow to zero


@pytest.mark.slow
def test_float32_designs_and_says_what_is_beyond_it():
    with jax.enable_x64(False):
        protocol = jc.design(jc.unitaries.haar(2), 0.999)
        assert protocol.pulses.couplings.dtype == np.complex64
        with pytest.raises(jc.InputError, match="beyond float32"):
            jc.design(np.eye(2), 0.999999)
    assert np.abs(np.asarray(protocol.pulses.couplings, complex)).max() <= 1
    assert reference.replay(protocol)[1] == pytest.approx(protocol.fidelity, abs=1e-5)


def test_recursion_lowers_for_cuda():
    assert_stays_on_the_gpu(jax.jit(jax.grad(designed_fidelity)), 5.0, np.eye(2))
