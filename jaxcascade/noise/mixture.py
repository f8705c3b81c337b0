"""Several kinds of noise at once."""

from collections.abc import Sequence
from typing import NamedTuple

from ..errors import InputError
from .processes import PulseNoise, StaticErrors
from .spectral import SpectralNoise

Kind = PulseNoise | StaticErrors | SpectralNoise
Noise = Kind | Sequence[Kind]


class Mixture(NamedTuple):
    """The noise that a verb was given, sorted by kind. Dephasing comes with the network."""

    pulse: PulseNoise | None
    errors: StaticErrors | None
    spectra: tuple[SpectralNoise, ...]

    @classmethod
    def of(cls, noise: Noise) -> "Mixture":
        parts = list(noise) if isinstance(noise, list | tuple) else [noise]
        pulse = [part for part in parts if isinstance(part, PulseNoise)]
        errors = [part for part in parts if isinstance(part, StaticErrors)]
        spectra = tuple(part for part in parts if isinstance(part, SpectralNoise))
        if len(pulse[:1]) + len(errors[:1]) + len(spectra) != len(parts):
            raise InputError(
                "noise must be a SpectralNoise, a PulseNoise or a StaticErrors, or a list of them "
                "with at most one of each of the last two"
            )
        return cls(next(iter(pulse), None), next(iter(errors), None), spectra)
