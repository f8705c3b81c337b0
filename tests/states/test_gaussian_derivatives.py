"""Derivatives of Gaussian measures at pure and degenerate states."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import thewalrus.quantum
from calculus import derivatives, differences

import jaxcascade as jc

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


@pytest.mark.slow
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


@pytest.mark.slow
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
