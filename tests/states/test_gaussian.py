"""Gaussian states, against The Walrus and closed forms, in both precisions."""

import itertools

import jax
import numpy as np
import pytest
import reference
import thewalrus.quantum
import thewalrus.random
import thewalrus.symplectic

import jaxcascade as jc


@pytest.mark.parametrize("z", [0, 0.2j, 0.24 - 0.1j, 0.6j, -0.7, 1.5 * np.exp(2.5j)])
def test_complex_squeezing_is_that_of_the_walrus(z):
    for make, symplectic in (
        (jc.GaussianState.squeezed, thewalrus.symplectic.squeezing),
        (jc.GaussianState.two_mode_squeezed, thewalrus.symplectic.two_mode_squeezing),
    ):
        matrix, both = symplectic(abs(z), np.angle(z)), make([0.3 + 0.4j, z])
        second = both.reduced(range(1, both.modes, 2))
        np.testing.assert_allclose(second.cov, matrix @ matrix.T, atol=1e-13)


def lossy_pairs(r, t, pairs=2):
    return jc.GaussianState.two_mode_squeezed([r] * pairs).through(t * jc.unitaries.haar(pairs))


@pytest.mark.slow
@pytest.mark.parametrize(("r", "pairs", "error"), [(0.3, 2, 5e-5), (2, 2, 5e-4), (0.7, 16, 1e-4)])
def test_gaussian_fidelity_in_float32_has_its_closed_form(float32, r, pairs, error):
    for t, s in itertools.combinations_with_replacement([1, 0.9999, 0.995, 0.9, 0.3], 2):
        overlap = t * s + np.sqrt((1 - t * t) * (1 - s * s))
        expected = (np.cosh(r) ** 2 - overlap * np.sinh(r) ** 2) ** (-2 * pairs)
        found = lossy_pairs(r, t, pairs).fidelity(lossy_pairs(r, s, pairs))
        assert found <= 1
        assert found == pytest.approx(expected, abs=1e-5 if t == s else error)


@pytest.mark.slow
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


WARM = jc.Thermal(waveguide=0.004, baths=0.008, decay_baths=0.02)


def random_state(seed, modes=3, pure=False):
    np.random.seed(seed)  # The Walrus draws from the global generator
    return jc.GaussianState(
        np.random.normal(size=2 * modes), thewalrus.random.random_covariance(modes, pure=pure)
    )


def test_gaussian_states_match_the_walrus(lossy):
    state, transfer = random_state(0), reference.replay(lossy)[0]
    with_idler = np.eye(3, dtype=complex)
    with_idler[:2, :2] = transfer
    means, cov = thewalrus.symplectic.passive_transformation(
        np.asarray(state.means), np.asarray(state.cov), with_idler
    )
    after = state.through(transfer)
    np.testing.assert_allclose(after.means, means, atol=1e-12)
    np.testing.assert_allclose(after.cov, cov, atol=1e-12)
    np.testing.assert_allclose(
        after.occupations, thewalrus.quantum.photon_number_mean_vector(means, cov)
    )
    for other in (state, random_state(1, pure=True)):
        expected = thewalrus.quantum.fidelity(
            means, cov, np.asarray(other.means), np.asarray(other.cov)
        )
        assert after.fidelity(other) == pytest.approx(expected.real, rel=1e-6)
    assert after.log_negativity([2]) == pytest.approx(
        thewalrus.quantum.log_negativity(cov, [2]), abs=1e-10
    )
    assert after.fidelity(after) == pytest.approx(1)


def test_gaussian_moments_are_those_of_the_mode_operators(messy):
    transfer, noise, alpha = (
        reference.replay(messy)[0],
        np.asarray(jc.thermal_noise(messy, WARM)),
        np.array([1, 0.5j]),
    )
    after = jc.GaussianState.coherent(alpha).through(transfer, noise)
    np.testing.assert_allclose(
        (after.means[:2] + 1j * after.means[2:]) / 2, transfer @ alpha, atol=1e-12
    )
    # The Walrus's Q matrix holds ⟨δb†_j δb_k⟩ + δ_jk at [j, k] of its first block.
    np.testing.assert_allclose(
        thewalrus.quantum.Qmat(np.asarray(after.cov))[:2, :2] - np.eye(2), noise.T, atol=1e-12
    )
    np.testing.assert_allclose(
        after.reduced([1]).occupations, abs(transfer[1] @ alpha) ** 2 + noise[1, 1].real
    )


@pytest.mark.slow
def test_entanglement_and_fidelity_under_loss_have_their_closed_forms_and_gradients():
    r, pairs = 0.7, jc.GaussianState.two_mode_squeezed([0.7, 0.7])

    def measures(t):
        after = pairs.through(t * np.eye(2))
        return jax.numpy.stack([after.log_negativity([0, 1]), after.fidelity(pairs)])

    def closed(t):
        a, b, c = 1 + 2 * t**2 * np.sinh(r) ** 2, np.cosh(2 * r), t * np.sinh(2 * r)
        smallest = (a + b - np.sqrt((a - b) ** 2 + 4 * c**2)) / 2
        return np.array([-2 * np.log(smallest), (np.cosh(r) ** 2 - t * np.sinh(r) ** 2) ** -4])

    np.testing.assert_allclose(jax.jit(measures)(0.8), closed(0.8), rtol=1e-10)
    np.testing.assert_allclose(
        jax.jit(jax.jacrev(measures))(0.8),
        (closed(0.8 + 1e-6) - closed(0.8 - 1e-6)) / 2e-6,
        rtol=1e-7,
    )
    assert jc.GaussianState.squeezed([r]).fidelity(jc.GaussianState.coherent([0])) == pytest.approx(
        1 / np.cosh(r)
    )
