"""From generator to coupler: samples are held, and may pass a first-order low-pass filter.

With the time constant τ, the drive y at the coupler obeys τ dy/dt = x − y for the held sample x.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float


class Line(NamedTuple):
    """Times are in ns, from the start of the first sample."""

    period: float
    time_constant: float  # 0 without a filter

    @classmethod
    def of(cls, sample_rate_gsps: float, lowpass_mhz: float | None) -> "Line":
        constant = 0.0 if lowpass_mhz is None else 1e3 / (2 * np.pi * lowpass_mhz)
        return cls(1 / sample_rate_gsps, constant)

    @property
    def braking_samples(self) -> int:
        """Enough for the opposite full scale to bring any drive to rest, which takes τ ln 2."""
        return math.ceil(self.time_constant * math.log(2) / self.period)

    def drive(
        self, samples: Complex[np.ndarray, "samples"], t: Float[np.ndarray, "k"]
    ) -> Complex[np.ndarray, "k"]:
        """y(t)."""
        held, lag = self._held_and_lag(samples)
        k, since = self._locate(t, len(held))
        if not self.time_constant:
            return held[k]
        return held[k] + lag[k] * np.exp(-since / self.time_constant)

    def energy(
        self, samples: Complex[np.ndarray, "samples"], t: Float[np.ndarray, "k"]
    ) -> Float[np.ndarray, "k"]:
        """∫ |y|² dt up to t."""
        held, lag = self._held_and_lag(samples)
        k, since = self._locate(t, len(held))
        whole = np.cumsum(self._energy_within(held, lag, np.array(self.period)))
        return np.r_[0, whole][k] + self._energy_within(held[k], lag[k], since)

    def undone(
        self, wanted: Complex[np.ndarray, "samples nodes"], first: np.ndarray
    ) -> Complex[np.ndarray, "samples nodes"]:
        """Samples of modulus up to 1 whose filtered means follow `wanted`, from row `first` on.

        Each one steers y to its goal at the end of the period, from where y really is. So what
        full scale denies one sample is made up by the next. To match the means themselves would
        make the samples ring at half their rate.
        """
        gain = -math.expm1(-self.period / self.time_constant)
        # Goals this far towards the next mean follow a ramp with no delay.
        lead = self.time_constant / self.period - (1 - gain) / gain
        goals = wanted + lead * np.diff(wanted, axis=0, append=0)
        goals[np.arange(len(goals))[:, None] < first] = 0
        samples, drive = np.zeros_like(goals), np.zeros_like(goals[0])
        for k, goal in enumerate(goals):
            needed = drive + (goal - drive) / gain
            samples[k] = needed / np.maximum(np.abs(needed), 1)
            drive += gain * (samples[k] - drive)
        return samples

    def _held_and_lag(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x, and y − x as each period starts, with one silent period before and one after."""
        held = np.r_[0, samples, 0]
        if not self.time_constant:
            return held, np.zeros_like(held)
        from scipy.signal import lfilter  # slow to import

        keep = math.exp(-self.period / self.time_constant)
        return held, lfilter([0, 1 - keep], [1, -keep], held) - held

    def _locate(self, t: np.ndarray, periods: int) -> tuple[np.ndarray, np.ndarray]:
        k = np.clip(np.floor(t / self.period).astype(int) + 1, 0, periods - 1)
        return k, np.maximum(t - (k - 1) * self.period, 0)

    def _energy_within(self, held: np.ndarray, lag: np.ndarray, since: np.ndarray) -> np.ndarray:
        steady, constant = np.abs(held) ** 2 * since, self.time_constant
        if not constant:
            return steady
        mixed = 2 * (held.conj() * lag).real * np.expm1(-since / constant)
        return steady - constant * (mixed + np.abs(lag) ** 2 * np.expm1(-2 * since / constant) / 2)
