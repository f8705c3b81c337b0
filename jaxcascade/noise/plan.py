"""The choice of grid for a study, and the estimate of the bias that it leaves."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .. import checks, limits
from ..dynamics.green import by_wavefront, delivered, fixed_grid
from ..dynamics.grids import graded, pace, padded, padded_pulses, very_roomy
from ..dynamics.methods import Method, Wavefront
from ..dynamics.simulate import simulate
from ..model.fidelity import fidelity
from ..model.network import Network
from ..model.protocol import Protocol, required
from ..model.pulses import Pulses, on_host
from .controls import sensitivity
from .processes import PulseNoise, StaticErrors
from .random import seed_words
from .realisations import Experiment

# The bias of the mean is held under 1e-4, shared between these two.
_NOISE_BIAS = 6e-5
_PULSE_BIAS = 3e-5


class Plan(NamedTuple):
    experiment: Experiment
    steps: int
    error_estimate: float


class Planner:
    """Grids for one protocol under any noise."""

    def __init__(self, protocol: Protocol, errors: StaticErrors | None, method: Method) -> None:
        self.protocol, self.errors, self.method = protocol, errors, method
        self.nominal = float(simulate(protocol).fidelity)
        self._pulses = padded_pulses(protocol.pulses)
        self._times, couplings = on_host(protocol.pulses)
        self._pace = pace(protocol.pulses, protocol.network)
        if errors is not None:
            # Delays move the pulses against the grid, which the noiseless check cannot see.
            self._pace *= (1 + 2 * np.asarray(errors.gain).max()) ** 2 + (errors.skew is not None)
            self._pace += 6 * np.asarray(errors.detuning).max()
        self._detuning = np.abs(np.asarray(protocol.network.detunings)).max()
        self._real = errors is None and not self._detuning and not couplings.imag.any()
        self._active_time = np.trapezoid(
            np.abs(couplings).max(axis=1).clip(max=1) ** 2, self._times
        )

    def plan(self, noise: PulseNoise | None, seed: int, controlled: bool) -> Plan:
        bias_per_step2 = 0.0 if noise is None else self._noise_bias(noise)
        if isinstance(self.method, Wavefront) and (self.method.step or self.method.substeps):
            edges = np.asarray(fixed_grid(self.protocol.pulses, self.method)[0], float)
            error = self._error_without_noise(edges)
        else:
            density = 0.0
            if noise is not None:
                # Two draws in each correlation time 2/Ω keep the spread right, not just the mean.
                resolving = max(float(noise.bandwidth) / 2, 9 * float(noise.strength))
                density = max(math.sqrt(bias_per_step2 / _NOISE_BIAS), resolving, self._detuning)
            edges, error = self._grid(density)
        widths = np.diff(edges)
        error += bias_per_step2 * (widths**3).sum() / widths.sum()

        grid = padded(edges, very_roomy(len(edges)))
        weights = None
        if controlled and noise is not None:
            coarse = self._grid(0.0)[0]
            weights = sensitivity(self._experiment(padded(coarse, very_roomy(len(coarse)))), grid)
        experiment = self._experiment(
            grid,
            noise=noise,
            errors=self.errors,
            seed=seed_words(seed),
            count=np.int32(len(widths)),
            sensitivity=weights,
            real=bool(self._real and not (noise and noise.complex)),
        )
        return Plan(experiment, len(widths), error)

    def _experiment(self, edges: np.ndarray, **fields: object) -> Experiment:
        protocol = self.protocol
        return Experiment(
            self._pulses,
            required(protocol.target),
            protocol.network,
            checks.as_array(edges),
            **fields,  # type: ignore[arg-type]
        )

    def _noise_bias(self, noise: PulseNoise) -> float:
        """The bias of the mean, divided by the square of the step h.

        Drawing the noise every h/2 folds a spectral density of εΩh²/48 into the band that the
        modes respond to. The first term is its effect on F, an envelope of exact second-order
        responses of designed and optimised protocols. The second is the extra variance of ∫δg² dt.
        Both shrink as the noise takes F itself down.
        """
        strength, duration = float(noise.strength), self._times[-1] - self._times[0]
        response = max(8e-4 * self._active_time, 0.012 * self.protocol.modes)
        folded = strength * response + strength**2 * duration / 24
        return float(noise.bandwidth) * folded / (1 + strength * duration)

    def _grid(self, least_density: float) -> tuple[Float[np.ndarray, "edges"], float]:
        """The first of ever finer grids that gets the noiseless fidelity right."""
        density = np.maximum(0.8 * self._pace, least_density)
        for refinement in range(1, 16):
            edges = graded(self._times, density)
            error = self._error_without_noise(edges)
            if error <= _PULSE_BIAS:
                break
            density = np.maximum(0.8 * 1.25**refinement * self._pace, 1.03 * density)
        return edges, error

    def _error_without_noise(self, edges: Float[np.ndarray, "edges"]) -> float:
        limits.require("steps × nodes", len(edges) * 2 * self.protocol.modes, limits.PULSE_VALUES)
        grid = checks.as_array(padded(edges, very_roomy(len(edges))))
        fast = _fast_fidelity(self._pulses, self.protocol.network, self.protocol.target, grid)
        return abs(float(fast) - self.nominal)


@jax.jit
def _fast_fidelity(pulses: Pulses, network: Network, target: Array, edges: Array) -> Array:
    green = by_wavefront(pulses, network, pulses.modes, edges[:0], edges, False).green
    return fidelity(delivered(green, network), target)
