"""The bias of the mean fidelity that comes of drawing noise only twice in each step h.

A frequency near m × 2π/h then looks like a slow one, to which the modes respond far more. The
estimates are envelopes of the exact second-order responses of designed and optimised protocols.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..model.protocol import Protocol
from ..model.pulses import on_host
from .covariances import STILL
from .processes import PulseNoise
from .spectral import SpectralNoise
from .spectrum import Spectrum

_IMAGES = 2048  # multiples of 2π/h that are looked at one by one
_BINS = 24  # on either side of each


class _Response(NamedTuple):
    """How far the filter function K(ω) of all nodes together lies from its value at ω = ∞."""

    area: float  # ∫ dω/π
    peak: float
    carriers: Float[np.ndarray, "k"]  # the frequencies at which it peaks

    def __call__(self, omega: Float[np.ndarray, "*at"]) -> Float[np.ndarray, "*at"]:
        """A line as wide as the pulses are fast, and a narrow one from their whole length."""
        offsets = np.subtract.outer(omega, np.r_[self.carriers, -self.carriers])
        widths = 1.0, min(1.0, self.area / self.peak)
        lines = [width / (width**2 + offsets**2) for width in widths]
        return self.area * np.sum(lines, axis=0).mean(axis=-1)


class Aliasing:
    """The estimates for one protocol under given spectra."""

    def __init__(self, protocol: Protocol, spectra: Sequence[SpectralNoise]) -> None:
        (times, couplings), modes = on_host(protocol.pulses), protocol.modes
        self._duration = duration = times[-1] - times[0]
        active_time = np.trapezoid(np.abs(couplings).max(axis=1).clip(max=1) ** 2, times)
        carriers = np.unique(np.abs(np.asarray(protocol.network.detunings, float)).round(1))
        self._added = _Response(48 * max(8e-4 * active_time, 0.012 * modes), duration, carriers)
        self._scaled = _Response(1.0, 4.0, np.zeros(1))
        self._sampled = [self._as_sampled(noise) for noise in spectra]

    def of_pulse_noise(self, noise: PulseNoise) -> float:
        """The bias over h², for the paper's noise.

        A spectral density of εΩh²/48 folds into the band that the modes respond to. The first term
        is its effect on F, and the second the extra variance of ∫δg² dt. Both shrink as the noise
        takes F itself down.
        """
        strength, duration = float(noise.strength), self._duration
        folded = strength * self._added.area / 48 + strength**2 * duration / 24
        return float(noise.bandwidth) * folded / (1 + strength * duration)

    def of_dephasing(self, rates: Float[np.ndarray, "nodes"]) -> float:
        """The same for dephasing, whose phases have the spectrum 2/(T_φ ω²)."""
        return 2 * float(rates.max()) * self._scaled.area / 48

    def of_spectra(self, step: float) -> float:
        """The bias on an even grid. A shorter step may raise it, by folding a spur onto zero."""
        return sum(_folded(spectrum, response, step) for spectrum, response in self._sampled)

    def _as_sampled(self, noise: SpectralNoise) -> tuple[Spectrum, _Response]:
        spectrum = Spectrum(noise.omega, noise.psd)
        if noise.on == "frequency":
            return spectrum.integrated(STILL / self._duration), self._scaled
        if noise.on == "gain":
            return spectrum, self._scaled
        leak = spectrum.variance * self._duration
        area, peak, carriers = self._added
        return spectrum, _Response((area + 2 * leak) / (1 + leak), peak / (1 + leak), carriers)


def _folded(spectrum: Spectrum, response: _Response, step: float) -> float:
    rate = 2 * math.pi / step
    # Bins of the distance from a multiple of the rate, finest where the response peaks.
    near = np.geomspace(response.area / response.peak / 8, rate, _BINS)
    around = np.add.outer(np.r_[response.carriers, -response.carriers], np.r_[-near, near])
    edges = np.unique(np.clip(np.r_[-rate, around.ravel(), rate], -rate / 2, rate / 2))
    middles = (edges[1:] + edges[:-1]) / 2

    images = np.arange(1 + min(_IMAGES, math.ceil(spectrum.omega[-1] / rate)))
    below = spectrum.variance_below(rate * images[:, None] + edges)
    variances, omega = np.diff(below), rate * images[:, None] + middles
    # What the mean of two Gauss points keeps of each image, and the error of the rule itself.
    kept = (images > 0) * np.cos(math.pi * images / math.sqrt(3)) ** 2
    rule = response.area * step**2 * np.minimum((omega * step) ** 2 / 720, 1 / 12)
    beyond = (spectrum.variance - below[-1, -1]) * response.area * step / 2
    return float((variances * (np.outer(kept, response(middles)) + rule)).sum() + beyond)
