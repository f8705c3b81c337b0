"""The choice of grid for a study, and the estimate of the bias that it leaves."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .. import checks, limits, parallel
from ..dynamics.green import Grid, fixed_grid
from ..dynamics.grids import (
    graded,
    mention_rounding,
    pace,
    padded,
    padded_pulses,
    roomy,
    very_roomy,
)
from ..dynamics.methods import Method, Wavefront
from ..dynamics.pieces import subdivide
from ..dynamics.simulate import simulate
from ..dynamics.wavefront import Steps
from ..model.protocol import Protocol, required
from ..model.pulses import on_host
from ..programs import program
from .controls import noiseless_fidelity, sensitivity
from .experiment import Experiment
from .processes import PulseNoise, StaticErrors
from .random import seed_words
from .swept import Tables, tables_for

# The bias of the mean is held under 1e-4, shared between these two.
_NOISE_BIAS = 6e-5
_PULSE_BIAS = 3e-5


class Plan(NamedTuple):
    experiment: Experiment
    tables: Tables
    steps: int
    error_estimate: float


class _Noiseless(NamedTuple):
    """The pulses on one grid, and how far that takes their fidelity from diffrax's."""

    edges: Float[np.ndarray, "steps+1"]  # without padding
    experiment: Experiment
    steps: Steps
    error: float


class Planner:
    """Grids for one protocol under any noise."""

    def __init__(self, protocol: Protocol, errors: StaticErrors | None, method: Method) -> None:
        self.protocol, self.errors, self.method = protocol, errors, method
        self.nominal = float(simulate(protocol).fidelity)
        self._pulses = padded_pulses(protocol.pulses)
        mention_rounding(protocol.pulses, protocol.network)
        times, couplings = on_host(protocol.pulses)
        self._times = times - times[0]
        # Fitting the pulses to a grid takes NumPy less time than it would take XLA to compile.
        self._on_host = jax.tree.map(_widened, (protocol.pulses, protocol.network))
        self._pace = pace(protocol.pulses, protocol.network)
        if errors is not None:
            # Delays move the pulses against the grid, which the noiseless check cannot see.
            self._pace *= (1 + 2 * np.asarray(errors.gain).max()) ** 2 + (errors.skew is not None)
            self._pace += 6 * np.asarray(errors.detuning).max()
        self._detuning = np.abs(np.asarray(protocol.network.detunings)).max()
        turning = errors is not None and (
            np.asarray(errors.phase).any() or np.asarray(errors.detuning).any()
        )
        self._real = not (turning or self._detuning or couplings.imag.any())
        self._real &= protocol.network.is_plain
        self._active_time = np.trapezoid(
            np.abs(couplings).max(axis=1).clip(max=1) ** 2, self._times
        )

    def plan(self, noise: PulseNoise | None, seed: int, controlled: bool) -> Plan:
        bias_per_step2 = 0.0 if noise is None else self._noise_bias(noise)
        if isinstance(self.method, Wavefront) and (self.method.step or self.method.substeps):
            grid = fixed_grid(self.protocol.pulses, self.method)
            given = self._times if grid.edges is None else np.asarray(grid.edges, float)
            chosen = self._on(subdivide(given, grid.parts))
        else:
            density = 0.0
            if noise is not None:
                # Two draws in each correlation time 2/Ω keep the spread right, not just the mean.
                resolving = max(float(noise.bandwidth) / 2, 9 * float(noise.strength))
                density = max(math.sqrt(bias_per_step2 / _NOISE_BIAS), resolving, self._detuning)
            chosen = self._fine_enough(density)
        widths = np.diff(chosen.edges)
        error = chosen.error + bias_per_step2 * (widths**3).sum() / widths.sum()

        weights = None
        if controlled and noise is not None:
            coarse, edges = self._fine_enough(0.0), np.asarray(chosen.experiment.edges, float)
            weights = sensitivity(coarse.experiment, coarse.steps, edges)
        experiment = dataclasses.replace(
            chosen.experiment,
            noise=noise,
            errors=self.errors,
            seed=seed_words(seed),
            count=checks.as_array(len(widths), np.int32),
            sensitivity=weights,
            real=self._real and not (noise and noise.complex),
        )
        return Plan(experiment, Tables(*_tables(experiment, chosen.steps)), len(widths), error)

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

    def _fine_enough(self, least_density: float) -> _Noiseless:
        """The first of ever finer grids that gets the noiseless fidelity right."""
        density = np.maximum(0.8 * self._pace, least_density)
        for refinement in range(1, 16):
            tried = self._on(graded(self._times, density))
            if tried.error <= _PULSE_BIAS:
                break
            density = np.maximum(0.8 * 1.25**refinement * self._pace, 1.03 * density)
        return tried

    def _on(self, edges: Float[np.ndarray, "edges"]) -> _Noiseless:
        protocol = self.protocol
        edges = _widened(checks.as_array(edges))  # as the runs will see them
        limits.require("steps × nodes", len(edges) * 2 * protocol.modes, limits.PULSE_VALUES)
        # A CPU stops its loop at the last step. A GPU runs through the padding too.
        size = (very_roomy if parallel.on_cpus() else roomy)(len(edges))
        grid = Grid(checks.as_array(padded(edges, size)))
        experiment = Experiment(self._pulses, required(protocol.target), protocol.network, grid)
        steps = _in_our_precision(Grid(edges).steps(*self._on_host), size - 1)
        error = abs(float(_noiseless(steps, experiment)) - self.nominal)
        return _Noiseless(edges, experiment, steps, error)


def _widened(array: Array) -> np.ndarray:
    return np.asarray(array, complex if np.iscomplexobj(array) else float)


def _in_our_precision(steps: Steps, count: int) -> Steps:
    """Filled up with empty steps."""
    couplings, damping = (
        np.pad(part, [(0, count - len(part))] + [(0, 0)] * (part.ndim - 1)) for part in steps
    )
    return Steps(checks.as_array(couplings, complex), checks.as_array(damping))


_noiseless = program()(noiseless_fidelity)


@program()
def _tables(experiment: Experiment, steps: Steps) -> tuple[Any, ...]:
    return tuple(tables_for(experiment, steps))
