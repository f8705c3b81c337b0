"""Making pulses keep their limits exactly."""

import jax
import numpy as np
from jaxtyping import Complex, Float

from ..synthesis.carriers import within_bounds

_SWEEPS = 40


def within_limits(
    times: Float[np.ndarray, "k"],
    couplings: Complex[np.ndarray, "k nodes"],
    bounds: Float[np.ndarray, "nodes"],
    max_slew: float,
    zero_ends: bool,
) -> Complex[np.ndarray, "k nodes"]:
    """Nearby pulses with |g| ≤ `bounds` and |dg/dt| ≤ `max_slew`, also once they are rounded.

    A straight line between two samples inside a disc stays inside it, so the bound holds between
    samples too.
    """
    dtype = jax.dtypes.canonicalize_dtype(float)
    widths = np.diff(times.astype(dtype).astype(float))[:, None]
    swings = max_slew * widths * (1 - 1e-7) - 16 * np.finfo(dtype).eps
    couplings = couplings.astype(complex)
    for _ in range(_SWEEPS):
        # Draw together the samples of each steep interval: the even ones, then the odd ones.
        for first in (0, 1):
            left, right = couplings[first:-1:2], couplings[first + 1 :: 2]
            surplus = (right - left) * (1 - _fitting(right - left, swings[first::2])) / 2
            left += surplus
            right -= surplus
        couplings *= _fitting(couplings, bounds)
        if zero_ends:
            couplings[[0, -1]] = 0
    # Scaling a whole pulse down removes what little is left, and breaks no other limit.
    return within_bounds(
        couplings * _fitting(np.diff(couplings, axis=0), swings).min(axis=0), bounds
    )


def _fitting(values: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """The factor, at most 1, that brings each value within its limit."""
    return limit / np.maximum(np.abs(values), limit)
