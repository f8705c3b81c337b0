"""How a coupler answers to the amplitude of its drive."""

import numpy as np
from jaxtyping import Complex, Float

from .. import checks
from ..errors import InputError

Curve = tuple[tuple[float, float], ...]  # (amplitude, share of the full coupling); linear between

_FORM = "a list of pairs [amplitude, share of full coupling], such as [[0, 0], [0.5, 0.6], [1, 1]]"


def as_curves(value: object) -> tuple[Curve, ...]:
    """One curve, or one for each node. They need not have equally many points."""
    try:
        nested = np.ndim(value[0][0]) > 0  # type: ignore[index]
    except (TypeError, LookupError, ValueError):
        raise InputError(f"drive_curve must be {_FORM}") from None
    if not nested:
        return (_as_curve("drive_curve", value),)
    curves = enumerate(value, 1)  # type: ignore[arg-type, var-annotated]
    return tuple(_as_curve(f"curve {number} of drive_curve", curve) for number, curve in curves)


def _as_curve(name: str, value: object) -> Curve:
    points = checks.finite(name, value)
    if points.ndim != 2 or points.shape[1] != 2 or len(points) < 2:
        raise InputError(f"{name} must be {_FORM}")
    checks.within(f"the amplitudes and shares in {name}", points, 0, 1)
    if points[0].any():
        raise InputError(f"{name} must start at [0, 0], got {points[0].tolist()}")
    for k in np.flatnonzero((np.diff(points, axis=0) <= 0).any(axis=1))[:1]:
        raise InputError(
            f"{name} must rise in amplitude and in share, or it has no inverse, but goes from "
            f"{points[k].tolist()} to {points[k + 1].tolist()}; end it where it stops rising"
        )
    if points[-1, 1] < 0.01:
        raise InputError(f"{name} must reach a share of 0.01, but ends at {points[-1, 1]:g}")
    return tuple(map(tuple, points.tolist()))


def coupling_of(curve: Curve, drive: Complex[np.ndarray, "k"]) -> Complex[np.ndarray, "k"]:
    """The share of the full coupling, with the phase of the drive. Past its end a curve is flat."""
    amplitudes, shares = np.transpose(curve)
    return _mapped(drive, amplitudes, shares)


def drive_for(curve: Curve, coupling: Complex[np.ndarray, "k"]) -> Complex[np.ndarray, "k"]:
    """The inverse of `coupling_of`."""
    amplitudes, shares = np.transpose(curve)
    return _mapped(coupling, shares, amplitudes)


def _mapped(
    values: Complex[np.ndarray, "k"], old: Float[np.ndarray, "n"], new: Float[np.ndarray, "n"]
) -> Complex[np.ndarray, "k"]:
    return np.sign(values) * np.interp(np.abs(values), old, new)
