import collections
import sys

import jax
import numpy as np
import pytest
import qutip
import reference
import scipy.stats
import thewalrus.quantum
import thewalrus.random
import thewalrus.symplectic

import jaxcascade as jc

WARM = jc.Thermal(waveguide=0.004, baths=0.008, decay_baths=0.02)


def solve(link, start):
    return qutip.mesolve(
        link.hamiltonian, start, link.times, link.collapse, options=link.options
    ).final_state


@pytest.fixture(scope="module")
def lossy(designed, messy):
    """Good complex pulses for a complex unitary, spoilt by detunings and every loss."""
    network = messy.network.replace(
        detunings=0.1 * messy.network.detunings, decay=0.2 * messy.network.decay
    )
    return jc.Protocol(designed.pulses, designed.target, network)


def test_hong_ou_mandel_dip():
    counts = jc.photons(jc.design(jc.unitaries.hadamard(2), 0.9999), [1, 1])
    probabilities = counts.as_dict()
    assert probabilities[1, 1] < 1e-6
    assert (probabilities[2, 0], probabilities[0, 2]) == pytest.approx((0.5, 0.5), abs=3e-4)
    assert counts.distance < 3e-4


@pytest.mark.parametrize("occupations", [(1, 0), (0, 1), (1, 1), (2, 0)])
def test_photons_match_qutips_master_equation(lossy, occupations):
    link, counts = jc.to_qutip(lossy, levels=3), jc.photons(lossy, occupations)
    state = solve(link, link.fock(occupations)).ptrace([2, 3])
    diagonal = state.diag().real.reshape(3, 3)
    np.testing.assert_allclose(counts.probabilities, diagonal[tuple(counts.outcomes.T)], atol=2e-6)

    target, ideal = np.asarray(lossy.target), qutip.basis([3, 3], [0, 0])
    raising = [qutip.expand_operator(qutip.create(3), [3, 3], j) for j in range(2)]
    for k in np.repeat([0, 1], occupations):
        ideal = (target[0, k] * raising[0] + target[1, k] * raising[1]) * ideal
    ideal = ideal.unit()
    assert counts.state_fidelity == pytest.approx(qutip.expect(state, ideal), abs=2e-6)
    assert counts.distance == pytest.approx(
        np.abs(diagonal.ravel() - np.abs(ideal.full().ravel()) ** 2).sum() / 2, abs=4e-6
    )


def test_amplitudes_in_qutip_follow_scipys_greens_function(messy):
    link = jc.to_qutip(messy, levels=2, excitations=1)
    state = solve(link, (link.fock([0, 0]) + link.fock([0, 1])).unit())
    np.testing.assert_allclose(
        [2 * qutip.expect(b, state) for b in link.b], reference.replay(messy)[0][:, 1], atol=2e-6
    )


def test_thermal_noise_matches_qutip(messy):
    link = jc.to_qutip(messy, levels=4, excitations=3, thermal=WARM)
    state = solve(link, link.fock([0, 0]))
    moments = [[qutip.expect(bk.dag() * bj, state) for bk in link.b] for bj in link.b]
    noise = jc.thermal_noise(messy, WARM)
    assert abs(noise[0, 1].imag) > 1e-4
    np.testing.assert_allclose(noise, moments, atol=1e-6)


def test_an_ideal_protocol_does_not_feel_a_warm_waveguide_and_a_lossy_one_does(designed):
    protocol, warm = jc.design(designed.target, 0.999999), jc.Thermal(waveguide=5, baths=5)
    assert np.abs(jc.thermal_noise(protocol, warm)).max() < 5 * 2e-6
    lossy = jc.thermal_noise(protocol, warm, network=jc.Network(channel_loss=0.1))
    np.testing.assert_allclose(lossy, 5 * 0.1 * np.eye(2), atol=2e-5)


@pytest.mark.parametrize("seed", range(4))
def test_probabilities_sum_to_one(seed, make_protocol):
    occupations = np.random.default_rng(seed).integers(0, 4, 2)
    counts = jc.photons(make_protocol(seed), occupations)
    assert counts.probabilities.sum() == pytest.approx(1, abs=1e-12)
    assert counts.ideal.sum() == pytest.approx(1, abs=1e-12)


def test_both_samplers_follow_the_distribution(lossy):
    counts = jc.photons(lossy, [2, 1])
    for drawn in (jc.sample_photons(lossy, [2, 1], 4000, seed=1), counts.sample(4000, seed=1)):
        seen = collections.Counter(map(tuple, drawn.tolist()))
        observed = [seen[outcome] for outcome in counts.as_dict()]
        assert scipy.stats.chisquare(observed, 4000 * counts.probabilities).pvalue > 0.01


def test_refusals(designed, monkeypatch):
    wide = jc.Pulses([0, 1], np.ones((2, 40)))
    for call, message in (
        (lambda: jc.photons(wide, [1] * 12 + [0] * 8), "draw samples instead"),
        (lambda: jc.sample_photons(wide, [2] * 20, 1), "too many photons"),
        (lambda: jc.photons(designed, [1, 1, 0]), "N = 2 photon numbers"),
        (lambda: jc.photons(designed, [0.5, 0]), "whole"),
        (lambda: jc.to_qutip(wide), "excitations="),
        (lambda: jc.GaussianState(np.zeros(2), np.eye(2) / 2), "uncertainty relation"),
    ):
        with pytest.raises(jc.InputError, match=message):
            call()
    monkeypatch.setitem(sys.modules, "thewalrus", None)
    with pytest.raises(jc.MissingExtraError, match=r"pip install '\.\[quantum\]'"):
        jc.photons(designed, [1, 0])


def test_a_qobj_is_a_target(hadamard):
    assert jc.simulate(hadamard.pulses, qutip.gates.snot()).fidelity == pytest.approx(
        hadamard.fidelity
    )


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
