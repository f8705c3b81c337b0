"""Couplings as functions of time."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact
from numpy.typing import ArrayLike

from .. import checks, limits
from ..errors import InputError
from .lookup import rows
from .rounding import as_times, in_float32
from .sampling import sample


class Pulses(eqx.Module):
    """The 2N couplings g(t): linear between samples, zero outside them.

    Args:
        times: increasing, not necessarily evenly spaced, in units of 1/γ_max.
        couplings: one row a sample, one column a node, in the order A1…AN, B1…BN.

    In float32, times far from zero are coarse. A `Notice` says when that changes the pulses by
    more than 0.3%, and past 10% they are refused.

    >>> pulses = Pulses([0.0, 2.0], [[1.0, 0.0], [0.0, 1.0]])
    >>> pulses(0.5).real.tolist()
    [0.75, 0.25]
    """

    times: Float[Array, "samples"]
    couplings: Complex[Array, "samples nodes"]

    def __init__(self, times: ArrayLike, couplings: ArrayLike) -> None:
        self.times, self.couplings = as_samples(times, couplings)
        if self.couplings.shape[1] % 2:
            raise InputError(
                "pulses need 2N columns, A1…AN and then B1…BN; "
                f"got an odd number, {self.couplings.shape[1]}"
            )

    @classmethod
    def from_function(cls, function: Callable[[Any], ArrayLike], times: ArrayLike) -> "Pulses":
        """Sample a function of time.

        Args:
            function: gives the 2N couplings at one time. It may be written in JAX, NumPy or plain
                Python. If it draws random numbers, each sample gets its own, except in a JAX
                function under `jit`.
            times: the sample times.
        """
        return cls(times, sample(function, times))

    @property
    def modes(self) -> int:
        """N."""
        return self.couplings.shape[-1] // 2

    @property
    def duration(self) -> Float[Array, ""]:
        """The time from the first sample to the last."""
        times = self.times if checks.is_traced(self.times) else np.asarray(self.times)
        return checks.as_array(times[..., -1] - times[..., 0])

    @property
    def emitters(self) -> Complex[Array, "samples modes"]:
        """The couplings of register A."""
        return self.couplings[..., : self.modes]

    @property
    def absorbers(self) -> Complex[Array, "samples modes"]:
        """The couplings of register B."""
        return self.couplings[..., self.modes :]

    @property
    def max_slew(self) -> float:
        """The largest |dg/dt| of any coupling, from the first sample to the last."""
        times, couplings = on_host(self)
        return float((np.abs(np.diff(couplings, axis=0)) / np.diff(times)[:, None]).max())

    def __call__(self, t: ArrayLike) -> Complex[Array, "*times nodes"]:
        return interpolate(self.times, self.couplings, checks.as_array(checks.real("t", t)))

    def between(self, start: float, end: float) -> "Pulses":
        """The same pulses, cut to a shorter window.

        Args:
            start: the first time of that window.
            end: its last time.
        """
        times, couplings = on_host(self)
        window = np.array([checks.number("start", start), checks.number("end", end)])
        start, end = window.astype(self.times.dtype)
        if not times[0] <= start < end <= times[-1]:
            raise InputError(
                f"the window [{start:g}, {end:g}] must lie inside [{times[0]:g}, {times[-1]:g}]"
            )
        inner = times[(times > start) & (times < end)]
        values = resample(times, couplings, np.r_[start, inner, end])
        # The ends go in unrounded, so that a window too fine for float32 is noticed.
        return Pulses(np.r_[window[0], inner, window[1]], values)


def as_samples(
    times: Any, couplings: Any
) -> tuple[Float[Array, "samples"], Complex[Array, "samples columns"]]:
    """Check and convert sampled couplings."""
    if checks.is_traced(times):
        times = checks.as_array(checks.real("times", times))
    else:
        times = as_times(times)
    if checks.is_traced(couplings):
        couplings = checks.as_array(couplings, complex)
    else:
        couplings = checks.finite("couplings", couplings, complex)
        checks.scaled("a coupling", np.abs(couplings).max(initial=0), limit=limits.COUPLING)
    if times.ndim != 1 or len(times) < 2:
        raise InputError(f"pulses need at least two sample times, got shape {times.shape}")
    if couplings.ndim != 2 or len(couplings) != len(times) or not couplings.size:
        raise InputError(
            f"couplings need one row for each of the {len(times)} times and one column a node, "
            f"got shape {couplings.shape}"
        )
    limits.require("nodes", couplings.shape[1], 2 * limits.MODES)
    limits.require("pulse values (samples × nodes)", couplings.size, limits.PULSE_VALUES)
    if not checks.is_traced(times) and not checks.double_precision():
        # With traced couplings, only the change of the duration can be judged.
        seen = np.zeros((len(times), 1)) if checks.is_traced(couplings) else couplings
        times = in_float32(times, seen)
    return checks.as_array(times), checks.as_array(couplings, complex)


def on_host(pulses: Pulses) -> tuple[Float[np.ndarray, "k"], Complex[np.ndarray, "k nodes"]]:
    """Times and couplings in NumPy, where bookkeeping costs no compilation."""
    return np.asarray(pulses.times, float), np.asarray(pulses.couplings, complex)


@jax.jit
def interpolate(
    times: Float[Array, "samples"], values: Inexact[Array, "samples n"], t: Float[Array, "*at"]
) -> Inexact[Array, "*at n"]:
    """Linear between samples and zero outside them."""
    k = jnp.clip(jnp.searchsorted(times, t, side="right") - 1, 0, len(times) - 2)
    start = rows(times, k)
    width = rows(times, k + 1) - start
    share = ((t - start) / jnp.where(width > 0, width, 1))[..., None]
    inside = ((t >= times[0]) & (t <= times[-1]))[..., None]
    return jnp.where(inside, (1 - share) * rows(values, k) + share * rows(values, k + 1), 0)


def resample(times: ArrayLike, values: ArrayLike, t: ArrayLike) -> Inexact[np.ndarray, "new n"]:
    """Linear interpolation of each column on the host, which holds the end values."""
    known, wanted = np.asarray(times, float), np.asarray(t, float)
    return np.stack([np.interp(wanted, known, column) for column in np.asarray(values).T], axis=-1)
