"""Arguments as people pass them: array scalars, complex numbers and impure functions."""

import dataclasses
import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import thewalrus.symplectic

import jaxcascade as jc

TIMES = np.linspace(0, 2, 21)
SQUARE = jc.Pulses([0.0, 2.0], np.ones((2, 2)))
SCALARS = pytest.mark.parametrize(
    "wrap", [lambda x: np.array(x)[()], np.array, jnp.asarray], ids=["numpy", "0-d", "jax"]
)


@SCALARS
def test_integrators_hold_plain_numbers(wrap):
    for kind, name, value in (
        (jc.Wavefront, "step", 0.25),
        (jc.Wavefront, "substeps", 30),
        (jc.Wavefront, "tolerance", 1e-4),
        (jc.Diffrax, "tolerance", 1e-7),
    ):
        given, expected = kind(**{name: wrap(value)}), kind(**{name: value})
        assert json.dumps(vars(given)) == json.dumps(vars(expected))
        assert hash(given) == hash(expected)


def test_python_numbers_keep_the_spelling_that_saved_studies_are_keyed_by():
    expected = '{"step": 1, "substeps": null, "tolerance": 1e-05}'
    assert json.dumps(vars(jc.Wavefront(step=1)), sort_keys=True) == expected


@SCALARS
def test_unitaries_take_array_scalars(wrap):
    for name in ("identity", "swap", "hadamard", "fourier", "haar"):
        make = getattr(jc.unitaries, name)
        np.testing.assert_array_equal(make(wrap(np.uint8(2))), make(2))


REAL_ARGUMENTS = {
    "detunings": lambda z: jc.Network(detunings=[0, z]),
    "decay": lambda z: jc.Network(decay=z),
    "channel_loss": lambda z: jc.Network(channel_loss=z),
    "circulator_loss": lambda z: jc.Network(circulator_loss=z),
    "max_coupling": lambda z: jc.Network(max_coupling=z),
    "times": lambda z: jc.Pulses([0, z], np.ones((2, 2))),
    "function times": lambda z: jc.Pulses.from_function(lambda t: [t, t], [0, z]),
    "call": lambda z: SQUARE(z),
    "between": lambda z: SQUARE.between(0, z),
    "tau": lambda z: jc.LogisticEmitters(1, tau=z),
    "floor": lambda z: jc.dark_state([0, 1], [[1], [1]], [[1]], floor=z),
    "save times": lambda z: jc.simulate(SQUARE, times=[0, z]),
    "step": lambda z: jc.Wavefront(step=z),
    "strength": lambda z: jc.PulseNoise(z, 1),
    "gain": lambda z: jc.StaticErrors(gain=z),
    "skew": lambda z: jc.StaticErrors(skew=z),
    "thermal": lambda z: jc.Thermal(baths=z),
    "means": lambda z: jc.GaussianState([0, z], np.eye(2)),
    "cov": lambda z: jc.GaussianState([0, 0], [[2, z], [z, 2]]),
    "amplitude": lambda z: jc.Freeform(max_amplitude=z),
    "linewidth": lambda z: jc.Device(linewidth_mhz=z),
    "ns": lambda z: jc.Device(linewidth_mhz=1).ns(z),
    "floor of duration": lambda z: jc.duration_floor(z),
}


@pytest.mark.parametrize("name", REAL_ARGUMENTS)
def test_no_imaginary_part_is_dropped(name):
    make, z = REAL_ARGUMENTS[name], np.complex128(0.5 + 0.25j)
    with pytest.raises(jc.InputError, match="real numbers"):
        make(z)
    if name != "linewidth":  # a device is never traced
        with pytest.raises(jc.InputError, match=r"real numbers|cannot be traced"):
            jax.eval_shape(make, z)


def test_a_function_may_fill_an_array_even_the_same_one():
    shared = np.zeros(2, complex)

    def fresh(t):
        g = np.zeros(2, complex)
        g[0], g[1] = t, 1j
        return g

    def reusing(t):
        shared[:] = t, 1j
        return shared

    for function in (fresh, reusing, lambda t: jnp.asarray(fresh(t))):
        pulses = jc.Pulses.from_function(function, TIMES)
        np.testing.assert_array_equal(pulses.couplings, np.c_[TIMES, 0 * TIMES + 1j])


def test_every_sample_gets_its_own_random_numbers():
    random = np.random.default_rng(0)
    pulses = jc.Pulses.from_function(lambda t: random.uniform(size=2), TIMES)
    np.testing.assert_array_equal(pulses.couplings, np.random.default_rng(0).uniform(size=(21, 2)))

    def signs(height):
        def function(t):
            return height * jnp.array([jnp.cos(t), random.choice([-1, 1])])

        return jc.Pulses.from_function(function, TIMES).couplings.real

    for couplings in (signs(1.0), jax.jvp(signs, (1.0,), (1.0,))[1]):
        np.testing.assert_allclose(couplings[:, 0], np.cos(TIMES))
        assert set(couplings[:, 1].tolist()) == {-1, 1}


def test_a_pure_jax_function_is_not_called_for_every_sample():
    calls, times = itertools.count(), np.linspace(0, 2, 5000)
    pulses = jc.Pulses.from_function(lambda t: (next(calls), jnp.cos(t) * jnp.ones(2))[1], times)
    np.testing.assert_allclose(pulses.couplings[:, 1], np.cos(times))
    assert next(calls) < 100


def test_a_numpy_function_of_traced_parameters_has_a_gradient():
    def total(height):
        pulses = jc.Pulses.from_function(lambda t: [height * np.cos(t), 1], TIMES)
        return pulses.couplings.real.sum()

    assert jax.jit(jax.grad(total))(0.5) == pytest.approx(np.cos(TIMES).sum())


@pytest.mark.parametrize("jitter", [0, 0.01])
def test_design_takes_emitters_that_fill_an_array_or_draw_random_numbers(jitter):
    random = np.random.default_rng(0)

    def emitter(t):
        g = np.empty(1)
        g[0] = (1 - jitter * random.uniform()) / np.sqrt(1 + np.exp(-t))
        return g

    protocol = jc.design([[1.0]], emitters=emitter, window=(-10, 10))
    times, delivered = np.asarray(protocol.pulses.times), np.asarray(protocol.pulses.emitters)
    shares = 1 - delivered[:, 0].real * np.sqrt(1 + np.exp(-times))
    assert protocol.fidelity >= 0.99
    assert shares.std() == pytest.approx(jitter / np.sqrt(12), abs=1e-3)


@SCALARS
def test_choices_for_optimize_hold_plain_values(wrap):
    noise = jc.StaticErrors(gain=0.1)
    for make in (
        lambda w: jc.Freeform(w(2.0), real=w(True), zero_ends=w(True), intervals=w(8)),
        lambda w: jc.Freeform(fixed_emitters=w(False)),
        lambda w: jc.Logistic(intervals=w(40)),
        lambda w: jc.EmitterFamily(jc.LogisticEmitters(w(1)), w(9.5), intervals=w(40)),
        lambda w: jc.BestMeanFidelity(noise, samples=w(8), validation_samples=w(16)),
        lambda w: jc.PulseNoise(w(1e-3), w(1.0), complex=w(True)),
        lambda w: jc.GaussianState([0, 0], np.eye(2), hbar=w(2.0)),
    ):
        given, expected = (jax.tree.structure(make(w)) for w in (wrap, lambda x: x))
        assert (given, str(given)) == (expected, str(expected))


@SCALARS
def test_verbs_and_results_take_array_scalars(wrap, tmp_path):
    def results(w):
        protocol = jc.design([[1.0]], w(0.9), delta=w(1.0), tau=w(1.0), rotate_emitters=w(True))
        run = jc.simulate(protocol, times=[1.0, 5.0])
        device = jc.Device(linewidth_mhz=w(5.0), t1_us=w(np.inf), sample_rate_gsps=w(2))
        waveforms = jc.export(protocol, device, bits=w(12), lowpass_mhz=w(900.0))
        jc.save_waveforms(dataclasses.replace(waveforms, bits=w(12)), tmp_path / "w.npz")
        link = jc.to_qutip(protocol, w(3), excitations=w(2))
        counts = jc.PhotonCounts(1, np.array([[1], [0]]), np.array([0.5, 0.5]))
        return (
            run.populations(w(0)),
            run.out_field(w(0), after=w(1)),
            protocol.pulses.between(w(1.0), w(2.0))(w(1.5)),
            str(np.load(tmp_path / "w.npz")["settings"]),
            json.dumps([link.levels, link.excitations]),
            link.fock([w(1)]).full(),
            counts.sample(w(9), seed=w(3)),
            device.network(w(1)).decay,
            jc.PulseNoise(1e-3, 1).sample([0, 1], paths=w(2), seed=w(3)),
            jc.GaussianState.two_mode_squeezed(w(0.5)).reduced([w(1)]).cov,
        )

    for given, expected in zip(results(wrap), results(lambda x: x), strict=True):
        np.testing.assert_array_equal(given, expected)


@pytest.mark.parametrize("z", [0, 0.2j, 0.24 - 0.1j, 0.6j, -0.7, 1.5 * np.exp(2.5j)])
def test_complex_squeezing_is_that_of_the_walrus(z):
    for make, symplectic in (
        (jc.GaussianState.squeezed, thewalrus.symplectic.squeezing),
        (jc.GaussianState.two_mode_squeezed, thewalrus.symplectic.two_mode_squeezing),
    ):
        matrix, both = symplectic(abs(z), np.angle(z)), make([0.3 + 0.4j, z])
        second = both.reduced(range(1, both.modes, 2))
        np.testing.assert_allclose(second.cov, matrix @ matrix.T, atol=1e-13)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lookahead(optax.adam(0.01), 5, 0.5),
        optax.sm3(0.01),
        optax.contrib.sophia(0.01),
        optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.1)),
        optax.contrib.dpsgd(0.1, 1.0, 0.1, 0),
    ],
    ids=["lookahead", "sm3", "sophia", "sam", "dpsgd"],
)
def test_an_optimizer_that_cannot_be_driven_is_refused_in_our_words(optimizer):
    with pytest.raises(jc.InputError, match="cannot drive this optimizer"):
        jc.optimize(jc.Protocol(SQUARE, [[1.0]]), optimizer=optimizer)
