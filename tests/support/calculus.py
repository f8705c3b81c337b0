"""Derivatives by JAX and by finite differences."""

import jax
import numpy as np


def derivatives(function, x):
    """The first and the second."""
    return jax.jit(lambda x: (jax.grad(function)(x), jax.hessian(function)(x)))(x)


def differences(function, x, step=1e-3):
    """The first and the second derivative by central differences, to fourth order."""
    values = np.array([function(x + k * step) for k in range(-2, 3)])
    first, second = np.array([1, -8, 0, 8, -1]), np.array([-1, 16, -30, 16, -1])
    return first @ values / (12 * step), second @ values / (12 * step**2)


def central_difference(function, x, step=1e-5):
    return (function(x + step) - function(x - step)) / (2 * step)
