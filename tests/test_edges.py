"""Derivatives at zeros, at bounds and at degenerate points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import thewalrus.quantum

import jaxcascade as jc
from jaxcascade.dynamics.budget import error_budget
from jaxcascade.noise.processes import deviation, transitions

SQUARE = jc.Pulses([0.0, 2.0], np.ones((2, 2)))
F0 = 4 * np.exp(-2)  # of SQUARE
COARSE = jc.Wavefront(substeps=32)


@pytest.mark.parametrize("double", [True, False])
def test_the_fidelity_stays_linear_in_channel_loss_up_to_total_loss(double):
    with jax.enable_x64(double):
        pulses = jc.Pulses([0.0, 2.0], np.ones((2, 2)))

        def reached(loss):
            transfer = jc.transfer_matrix(pulses, jc.Network(channel_loss=loss), method=COARSE)
            return jc.fidelity(transfer, np.eye(1))

        def measures(loss):
            derivatives = jax.grad(reached), jax.jacfwd(reached), jax.hessian(reached)
            return [function(loss) for function in (reached, *derivatives)]

        value, reverse, forward, curvature = jax.jit(measures)(1.0)
    assert value == 0
    np.testing.assert_allclose([reverse, forward, curvature], [-F0, -F0, 0], atol=2e-6)


def test_results_of_simulate_at_total_loss():
    @jax.jit
    @jax.jacrev
    def slopes(losses):
        network = jc.Network(channel_loss=losses[0], circulator_loss=losses[1])
        run = jc.simulate(SQUARE, [[1.0]], network=network, times=[1.0])
        flux = run.out_field(0)[0].real ** 2
        return jnp.stack([run.fidelity, run.budget.channel, sum(jax.tree.leaves(run.budget)), flux])

    # F = F0 (1 − p_ch) (1 − p_circ)², and the flux after A1 is exp(−t) (1 − p_circ).
    sent = 1 - np.exp(-2)
    np.testing.assert_allclose(
        slopes(np.array([1.0, 0.0])),
        [[-F0, 0], [sent, -sent], [F0, 0], [0, -np.exp(-1)]],
        atol=1e-8,
    )
    np.testing.assert_allclose(
        slopes(np.array([0.0, 1.0])), [[0, 0], [0, 0], [0, 0], [0, -np.exp(-1)]], atol=1e-8
    )


def derivatives(function, x):
    """The first and the second."""
    return jax.jit(lambda x: (jax.grad(function)(x), jax.hessian(function)(x)))(x)


def differences(function, x, step=1e-3):
    """The first and the second derivative by central differences, to fourth order."""
    values = np.array([function(x + k * step) for k in range(-2, 3)])
    first, second = np.array([1, -8, 0, 8, -1]), np.array([-1, 16, -30, 16, -1])
    return first @ values / (12 * step), second @ values / (12 * step**2)


Gaussian = jc.GaussianState
MIXER = jc.unitaries.haar(2, seed=1)


def pair(r, t):
    return Gaussian.two_mode_squeezed(r).through(jnp.eye(1) * t)


def thermal(first, second):
    return Gaussian(np.zeros(4), jnp.diag(jnp.array([first, second] * 2)))


def squeezed(z, t):
    return Gaussian.squeezed(jnp.array([z, 0.3])).through(t * MIXER)


def by_the_walrus(first, second):
    arrays = (np.asarray(a) for state in (first, second) for a in (state.means, state.cov))
    return thewalrus.quantum.fidelity(*arrays).real


def thermal_fidelity(a, b):
    return 4 / (np.sqrt((a + 1) * (b + 1)) - np.sqrt((a - 1) * (b - 1))) ** 2


def lossy_pair_fidelity(r, t, s):
    """Σ_k ⟨ψ|K_k(t)† K_k(s)|ψ⟩, squared: the terms with k photons lost are orthogonal."""
    return (np.cosh(r) ** 2 - np.sinh(r) ** 2 * (t * s + np.sqrt((1 - t * t) * (1 - s * s)))) ** -2


# Two states as functions of x, their fidelity from elsewhere, and the x to look at.
FIDELITIES = {
    "vacuum": (
        lambda x: (squeezed(x * 1j, 1), squeezed(0, 1)),
        lambda x: 1 / np.cosh(x),
        0.0,
    ),
    "displaced": (
        lambda x: (Gaussian.coherent(jnp.array([x, 1j * x])), thermal(3.0, 3.0)),
        lambda x: np.exp(-(x**2)) / 4,
        0.4,
    ),
    "pure, at the edge of loss": (
        lambda x: (pair(0.7, x), pair(0.7, 1)),
        lambda x: (np.cosh(0.7) ** 2 - x * np.sinh(0.7) ** 2) ** -2,
        1.0,
    ),
    "equal and degenerate": (
        lambda x: (thermal(x, 3.0), thermal(3.0, 3.0)),
        lambda x: thermal_fidelity(x, 3),
        3.0,
    ),
    "one mode mixed and one pure": (
        lambda x: (pair(x, x), pair(x, 0.6)),
        lambda x: lossy_pair_fidelity(x, x, 0.6),
        0.8,
    ),
    "mixed": (
        lambda x: (squeezed(x + 0.5j, x), squeezed(0.4, 0.7 * jnp.exp(1j * x))),
        lambda x: by_the_walrus(squeezed(x + 0.5j, x), squeezed(0.4, 0.7 * np.exp(1j * x))),
        0.6,
    ),
}


@jax.jit
def fidelity_series(states, slopes, bends):
    """F′ and F″ along a parabola in the space of states: one program for all cases."""

    def along(x):
        first, second = jax.tree.map(
            lambda a, b, c: a + b * x + c * x**2 / 2, states, slopes, bends
        )
        return first.fidelity(second)

    return along(0.0), jax.grad(along)(0.0), jax.hessian(along)(0.0)


@pytest.mark.parametrize("name", FIDELITIES)
def test_gaussian_fidelity_has_two_derivatives(name):
    states, expected, x = FIDELITIES[name]
    parabola = jax.jit(lambda x: (states(x), jax.jacfwd(states)(x), jax.hessian(states)(x)))(x)
    leaves, shape = [jax.tree.leaves(part) for part in parabola], jax.tree.structure(parabola[0])
    value, *slopes = fidelity_series(*(shape.unflatten(part) for part in leaves))
    assert value == pytest.approx(expected(x), abs=1e-12)
    np.testing.assert_allclose(slopes, differences(expected, x), atol=2e-7)


def test_a_third_derivative_of_a_gaussian_measure_is_not_made_up():
    def negativity(x):
        return Gaussian(np.zeros(4), x * entangled).log_negativity([0])

    entangled = Gaussian.two_mode_squeezed(0.7).cov
    assert not np.isfinite(jax.jit(jax.jacfwd(jax.jacfwd(jax.jacfwd(negativity))))(1.1))


def test_negativity_has_two_derivatives_with_equal_pairs_and_an_idle_one():
    def negativity(t):
        pairs = Gaussian.two_mode_squeezed([0.7, 0.7, 0.0])
        return pairs.through(t * MIXER).log_negativity([0, 1, 2])

    def closed(t):
        a, b, c = 1 + 2 * t**2 * np.sinh(0.7) ** 2, np.cosh(1.4), t * np.sinh(1.4)
        return -2 * np.log((a + b - np.sqrt((a - b) ** 2 + 4 * c**2)) / 2)

    both = jax.jit(lambda t: derivatives(negativity, t))
    for t in (0.8, 1.0):
        np.testing.assert_allclose(both(t), differences(closed, t), atol=1e-7)


def test_thermal_noise_at_no_loss_and_at_total_loss():
    @jax.jit
    @jax.grad
    def slopes(losses):
        network = jc.Network(channel_loss=losses[0], circulator_loss=losses[1])
        return jc.thermal_noise(SQUARE, jc.Thermal(baths=1), network=network)[0, 0].real

    # B takes in 1 − exp(−T) of the line, of which the baths fill what the losses emptied. Before
    # A, that leaves 1 − exp(−T) − F0 for the first circulator.
    taken = 1 - np.exp(-2)
    for losses, expected in (
        ([0, 0], [taken, 2 * taken + (taken - F0)]),
        ([1, 0], [taken, 0]),
        ([0, 1], [0, 0]),
    ):
        np.testing.assert_allclose(slopes(np.array(losses, float)), expected, atol=1e-7)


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


def test_noise_of_no_strength_or_bandwidth_has_its_true_slopes():
    @jax.jit
    @jax.grad
    def slopes(point):
        """Of √ε √(1 − exp(−Ω s)), the size of the kick after a time s."""
        noise = jc.PulseNoise(point[0], point[1])
        return deviation(noise) * transitions(noise, point[2] * np.array([[0, 1]]))[0, 1, 1]

    # An infinite slope is not hidden, and does not spoil the others.
    np.testing.assert_array_equal(slopes(np.array([0.0, 1.0, 1.0])), [np.inf, 0, 0])
    np.testing.assert_array_equal(slopes(np.array([0.1, 0.0, 1.0])), [0, np.inf, 0])
    np.testing.assert_array_equal(slopes(np.array([0.1, 1.0, 0.0]))[:2], [0, 0])  # an empty step


def test_parts_of_the_budget_keep_their_curvature_at_zero():
    def passed(a):
        """With B off, what A emits passes beyond it: 1 − exp(−a²T)."""
        held = jnp.exp(-(a**2)) * np.array([[1], [0j]])
        network = jc.Network().for_modes(1)
        return error_budget(held, np.zeros((2, 1)), network, np.eye(1)).passed_beyond_b

    np.testing.assert_allclose(derivatives(passed, 0.0), [0, 4])
