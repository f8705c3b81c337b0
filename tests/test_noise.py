import itertools

import jax.extend
import numpy as np
import pytest
import reference
import scipy.sparse as sparse
import scipy.stats
from scipy.integrate import quad, solve_ivp

import jaxcascade as jc
from jaxcascade.noise import processes
from jaxcascade.noise.noisy_protocol import draw_offsets, draw_pulse_noise
from jaxcascade.noise.paths import Paths
from jaxcascade.noise.plan import Planner
from jaxcascade.noise.random import Polar, threefry
from jaxcascade.noise.replayed import noisy_pieces

NOISE = jc.PulseNoise(1e-3, 1.0)


def test_the_generator_is_threefry():
    key, counters = np.array([7, 2**31 + 5], np.uint32), np.arange(12, dtype=np.uint32) * 99991
    expected = jax.extend.random.threefry_2x32(key, counters)
    np.testing.assert_array_equal(
        np.concatenate(threefry(key, counters[:6], counters[6:])), expected
    )


def test_normals_are_normal_and_independent():
    first, second = np.array(Polar.of(threefry(np.uint32([1, 2]), np.arange(400_000), 0)).normals())
    for values in (first, second, (first + second) / np.sqrt(2)):
        assert scipy.stats.kstest(values, "norm").pvalue > 0.01
        assert np.mean(values**4) == pytest.approx(3, abs=0.06)


@pytest.mark.parametrize("complex_noise", [False, True])
def test_variance_and_correlation_from_the_first_instant(complex_noise):
    times = np.array([0, 0.01, 0.3, 0.5, 2, 2.2, 40])
    paths = np.asarray(
        jc.PulseNoise(0.04, 3.0, complex=complex_noise).sample(times, 200_000, seed=1)
    )
    expected = np.exp(-3.0 * np.abs(times[:, None] - times) / 2)
    np.testing.assert_allclose(paths @ paths.conj().T / 200_000 / 0.04, expected, atol=0.012)
    np.testing.assert_allclose(np.mean(paths**2, axis=1) / 0.04, not complex_noise, atol=0.012)


def exact_mean(protocol, strength, bandwidth, order=7):
    """⟨F⟩ for one mode and real pulses, with no sampling and no time step in the noise.

    The second moments of (a, b) are expanded in Hermite functions of the two noise variables, in
    which the Ornstein–Uhlenbeck generator is diagonal.
    """
    ladder, one = np.diag(np.sqrt(np.arange(1, order)), 1), np.eye(order)
    x = np.sqrt(strength) * (ladder + ladder.T)
    noise_a, noise_b = sparse.csr_array(np.kron(x, one)), sparse.csr_array(np.kron(one, x))
    relaxation = bandwidth / 2 * np.add.outer(np.arange(order), np.arange(order)).ravel()
    times, couplings = np.asarray(protocol.pulses.times), np.asarray(protocol.pulses.couplings).real

    def derivative(t, y):
        ga, gb = (np.interp(t, times, column) for column in couplings.T)
        a, b = (lambda v: ga * v + noise_a @ v), (lambda v: gb * v + noise_b @ v)
        aa, ab, bb = y.reshape(3, -1)
        change = [-a(a(aa)), -(a(a(ab)) + b(b(ab))) / 2 - a(b(aa)), -b(b(bb)) - 2 * a(b(ab))]
        return (np.array(change) - relaxation * y.reshape(3, -1)).ravel()

    start = np.eye(3 * order**2)[0]
    return solve_ivp(derivative, times[[0, -1]], start, rtol=1e-8, atol=1e-10).y[2 * order**2, -1]


@pytest.mark.parametrize(
    ("strength", "bandwidth"), [(3e-4, 0.01), (1e-3, 1.0), (1e-2, 10.0), (1e-2, 100.0)]
)
def test_the_default_step_keeps_the_bias_under_1e_4(strength, bandwidth):
    protocol = jc.design([[1.0]])
    noise = jc.PulseNoise(strength, bandwidth)
    study = jc.robustness(protocol, noise, control_variates=True, stderr=1.5e-5)
    assert study.error_estimate < 1e-4
    assert abs(study.mean - exact_mean(protocol, strength, bandwidth)) < 1e-4


@pytest.mark.on_both_paths
def test_a_realisation_is_what_scipy_makes_of_its_noisy_pulses(messy):
    errors = jc.StaticErrors(gain=0.1, phase=0.2, detuning=[0.1, 0, 0.2, 0.1], skew=0.1)
    noise = jc.PulseNoise(1e-2, 2.0, complex=True)
    noisy = Planner(messy, errors, jc.Wavefront()).plan(noise, 5, False).noisy
    index = np.array([3], np.uint32)
    drawn = draw_offsets(noisy, index), draw_pulse_noise(noisy, index)
    offsets, path = jax.tree.map(lambda leaf: leaf[..., 0], drawn)
    pieces = jax.jit(noisy_pieces)(noisy, offsets, path, Paths())
    network = reference.fields(messy.network)
    network["detunings"] = network["detunings"] + np.asarray(offsets.detuning)
    green = np.eye(4)
    for width, (early, late) in zip(
        np.diff(pieces.edges), np.asarray(pieces.couplings), strict=True
    ):
        if width > 0:
            ends = (early + late) / 2 + np.outer([-1, 1], late - early) * np.sqrt(3) / 2
            green = reference.green([0, width], ends, **network) @ green
    exact = reference.fidelity(green[2:, :2], np.asarray(messy.target))

    judged, fast = (
        jc.robustness(messy, (noise, errors), 16, seed=5, method=m).samples
        for m in ("diffrax", "wavefront")
    )
    assert judged[3] == pytest.approx(exact, abs=1e-8)
    assert np.abs(fast - judged).mean() < 1e-4


@pytest.mark.on_both_paths
def test_both_integrators_see_the_same_noise_and_controls(hadamard):
    fast, judged = (
        jc.robustness(hadamard, NOISE, 100, method=m, control_variates=True)
        for m in ("wavefront", "diffrax")
    )
    assert np.abs(fast.samples - judged.samples).mean() < 1e-4
    assert fast.stderr == pytest.approx(judged.stderr, rel=0.02)


@pytest.mark.on_both_paths
def test_one_seed_gives_the_same_realisations_however_they_are_cut(designed):
    whole = jc.robustness(designed, NOISE, 300, seed=9).samples
    np.testing.assert_allclose(
        jc.robustness(designed, NOISE, 40, seed=9, chunk_size=7).samples, whole[:40], atol=1e-8
    )
    assert len(set(whole)) == 300
    assert not np.isin(jc.robustness(designed, NOISE, 300, seed=10).samples, whole).any()


def test_a_sweep_is_its_points_one_by_one(designed, hadamard):
    strengths, bandwidths = [0.0, 1e-4, 1e-3], [0.5, 2.0]
    study = jc.robustness([designed, hadamard], jc.PulseNoise(strengths, bandwidths), 300)
    assert study.samples.shape == (2, 3, 2, 300)
    alone = jc.robustness(hadamard, jc.PulseNoise(1e-3, 0.5), 300)
    np.testing.assert_array_equal(study.samples[1, 2, 0], alone.samples)
    np.testing.assert_allclose(study.mean[0, 0], designed.fidelity, atol=3e-5)
    assert (alone.mean, alone.std) == pytest.approx(
        (alone.samples.mean(), alone.samples.std(ddof=1))
    )
    assert alone.stderr == pytest.approx(scipy.stats.sem(alone.samples))
    np.testing.assert_array_equal(
        study.quantile([0.1, 0.9]), np.quantile(study.samples, [0.1, 0.9], axis=-1)
    )

    points = [(row["protocol"], row["strength"], row["bandwidth"]) for row in study.rows()]
    assert points == list(itertools.product([0, 1], strengths, bandwidths))
    assert study.to_xarray()["mean"].sel(protocol=1, strength=1e-3, bandwidth=0.5) == alone.mean


@pytest.mark.parametrize(
    ("kind", "sigma", "amplitude"),
    [
        ("detuning", 0.2, lambda d: np.pi * d / np.sinh(np.pi * d)),
        ("skew", 1.0, lambda s: (s / 2) / np.sinh(s / 2)),
    ],
)
@pytest.mark.on_both_paths
def test_static_errors_average_the_closed_forms(kind, sigma, amplitude):
    times = np.linspace(-16, 16, 512)
    pulses = jc.Pulses(times, (1 + np.exp(np.outer(times, [-1, 1]))) ** -0.5)
    study = jc.robustness(pulses, jc.StaticErrors(**{kind: [0, sigma]}), 3000, target=[[1]])
    exact = 2 * quad(lambda x: amplitude(sigma * x) ** 2 * scipy.stats.norm.pdf(x), 0, 8)[0]
    assert abs(study.mean - exact) < 3 * study.stderr
    # Realisation by realisation, too.
    drawn = sigma * np.asarray(processes.static_normals(np.zeros(2, np.uint32), np.arange(3000), 2))
    np.testing.assert_allclose(
        study.samples, amplitude(drawn[2 + (kind == "skew"), 1]) ** 2, atol=2e-4
    )


def test_gain_and_phase_errors_average_their_closed_forms():
    constant = jc.Protocol(jc.Pulses([0, 2], np.ones((2, 2))), [[1]])
    study = jc.robustness(constant, jc.StaticErrors(gain=[0, 0.2]), 3000)
    arriving = lambda g: (g * np.exp(-1) * 2 * -np.expm1(1 - g**2) / (g**2 - 1)) ** 2  # noqa: E731
    exact = quad(lambda x: arriving(1 + 0.2 * x) * scipy.stats.norm.pdf(x), -4.9, 5.1, points=[0])[
        0
    ]
    assert abs(study.mean - exact) < 3 * study.stderr

    transfer = jc.design(np.eye(2), 0.9999)
    study = jc.robustness(transfer, jc.StaticErrors(phase=0.3), 3000)
    assert abs(study.mean - 0.9999 * (4 + 2 * np.exp(-2 * 0.3**2)) / 6) < 3 * study.stderr


@pytest.mark.parametrize("controlled", [False, True])
def test_standard_errors_cover_the_true_mean(controlled):
    protocol = jc.design([[1.0]])
    exact = exact_mean(protocol, 1e-3, 1.0)
    studies = [
        jc.robustness(protocol, NOISE, 256, seed, control_variates=controlled)
        for seed in range(300)
    ]
    scores = np.array([(study.mean - exact) / study.stderr for study in studies])
    assert np.mean(np.abs(scores) < 1.96) == pytest.approx(0.95, abs=0.035)
    assert scores.std() == pytest.approx(1, abs=0.12)


def test_control_variates_reach_a_standard_error_sooner(hadamard):
    plain, controlled = (
        jc.robustness(hadamard, NOISE, stderr=5e-5, control_variates=c) for c in (False, True)
    )
    assert 4e-5 < plain.stderr <= 5e-5
    assert controlled.stderr <= 5e-5
    assert controlled.count < plain.count / 2
    with pytest.warns(jc.Notice, match="allow more samples"):
        assert jc.robustness(hadamard, NOISE, 500, stderr=1e-6).count == 500


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"noise": 1e-3}, "noise must be"),
        ({"noise": (NOISE, NOISE)}, "one of each"),
        ({"noise": jc.StaticErrors(gain=[0.1] * 3)}, "one value or 4"),
        ({"noise": NOISE, "samples": 1}, "at least 2"),
        ({"noise": NOISE, "samples": 10**12}, "too many realisations"),
        ({"noise": NOISE, "seed": -1}, "seed must be"),
        ({"noise": jc.StaticErrors(gain=0.1), "control_variates": True}, "need pulse noise"),
    ],
)
def test_bad_studies(designed, arguments, message):
    with pytest.raises(jc.InputError, match=message):
        jc.robustness(designed, **arguments)


def test_numbers_and_flags_may_be_numpy_or_jax_scalars(designed, tmp_path):
    plain = jc.robustness(designed, NOISE, 100, 3, method=jc.Wavefront(substeps=1), chunk_size=16)
    settings = {
        "control_variates": np.False_,
        "overwrite": jax.numpy.array(True),
        "out": tmp_path / "s.npz",
    }
    method, chunk = jc.Wavefront(substeps=np.int64(1)), jax.numpy.array(16)
    jc.robustness(
        designed,
        NOISE,
        np.array(100),
        jax.numpy.array(3),
        method=method,
        chunk_size=chunk,
        **settings,
    )
    assert jc.load_study(tmp_path / "s.npz").settings == plain.settings
    assert len(jc.simulate(designed, times=jax.numpy.array(3)).times) == 3
    for numbers in ([1 + 1j], [1.5], [-1], [[1]]):
        with pytest.raises(jc.InputError, match="realisations must"):
            jc.noisy_fidelities(designed, NOISE, numbers)
