"""The named families of wave packets."""

import numpy as np
from scipy import special

import jaxcascade as jc


def test_the_families_are_the_textbook_functions():
    x, n = np.linspace(-9, 9, 37)[:, None] / 2.5, np.arange(6)
    hermite = special.eval_hermite(n, x) * np.exp(-(x**2) / 2)
    hermite /= np.sqrt(2.0**n * special.factorial(n) * np.sqrt(np.pi) * 2.5)
    legendre = special.eval_legendre(n, np.tanh(x)) / np.cosh(x) * np.sqrt((2 * n + 1) / 5)
    np.testing.assert_allclose(jc.HermiteGaussPackets(6, 2.5)(2.5 * x[:, 0]), hermite, atol=1e-13)
    np.testing.assert_allclose(jc.SechPackets(6, 2.5)(2.5 * x[:, 0]), legendre, atol=1e-13)
