"""Sample times in float32, whose steps grow with the distance from zero."""

from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from .. import checks
from ..errors import InputError, notify

# Relative changes of the pulses. The first costs up to about 1e-4 of fidelity.
_MATERIAL = 3e-3
_HOPELESS = 0.1
_REMEDY = "Count time from the start of the pulses, or use float64"


def as_times(times: Any) -> Float[np.ndarray, "samples"]:
    """Checked sample times, which stay in float32 if that is how they came and will be stored."""
    if checks.double_precision() or getattr(times, "dtype", None) != np.float32:
        return checks.increasing("times", times)
    given = checks.increasing("times", times, strictly=False)
    # Far from zero, equal neighbours come from rounding, as when an offset is added.
    far = len(given) > 1 and 0 < 100 * (given[-1] - given[0]) < abs(given[0])
    return (given if far else checks.increasing("times", given)).astype(np.float32)


def in_float32(
    times: Float[np.ndarray, "samples"], couplings: Complex[np.ndarray, "samples columns"]
) -> Float[np.ndarray, "samples"]:
    """Distinct float32 times, with a `Notice` if rounding makes other pulses of them."""
    stored = _distinct(times.astype(np.float32))
    exact, steps = stored.astype(float), np.spacing(np.abs(stored)).astype(float)
    moves = np.abs(exact - exact[0] - (times.astype(float) - float(times[0])))
    if times.dtype == np.float32:  # rounded before they came, by an amount that is typically this
        moves = np.maximum(moves, steps / np.sqrt(12))
    change = _relative_change(exact, moves, couplings)
    if change > _MATERIAL:
        cause = (
            f"near t = {np.abs(exact).max():.6g}, float32 has only times {steps.max():.2g} apart, "
            f"which changes these pulses by about {min(change, 1):.1%}. {_REMEDY}"
        )
        if change > _HOPELESS:
            raise InputError(f"the times lie closer together than float32 can tell: {cause}")
        notify(cause)
    return stored


def _distinct(times: Float[np.ndarray, "samples"]) -> Float[np.ndarray, "samples"]:
    """Move each time that has met its predecessor up to the next float32."""
    if (np.diff(times) > 0).all():
        return times
    # Neighbouring floats have neighbouring bit patterns.
    given = np.abs(times).view(np.int32) * np.sign(times).astype(np.int64)
    index = np.arange(len(times))
    ranks = np.maximum.accumulate(given - index) + index
    return np.abs(ranks).astype(np.int32).view(np.float32) * np.sign(ranks).astype(np.float32)


def _relative_change(
    times: Float[np.ndarray, "samples"],
    moves: Float[np.ndarray, "samples"],
    couplings: Complex[np.ndarray, "samples columns"],
) -> float:
    """Of the duration, or of the couplings in the root mean square, whichever is larger."""
    widths = np.diff(times)
    swings = (np.abs(np.diff(couplings, axis=0)) ** 2).sum(axis=1)
    error = swings @ ((moves[1:] ** 2 + moves[:-1] ** 2) / (2 * widths))
    size = np.trapezoid((np.abs(couplings) ** 2).sum(axis=1), times)
    return max(moves[-1] / widths.sum(), np.sqrt(error / size) if size else 0)
