"""Pulses whose every sample is a parameter."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Complex, Float
from numpy.typing import ArrayLike

from .. import checks, limits
from ..dynamics.pieces import merge
from ..errors import InputError
from ..model.fidelity import abs2
from ..model.network import Network, per_node
from ..model.protocol import Protocol
from ..model.pulses import Pulses, interpolate, on_host, resample
from .lbfgs import backtracking_lbfgs
from .objectives import duration_floor
from .projection import within_limits
from .starts import chirped_start, plain_start
from .task import Ansatz, Point, Task

ROUNDS = 8


def default_steps(task: Task) -> int:
    """Each further nine of the fidelity makes the valley narrower."""
    nines = 2 if task.counts_losses else max(2, -math.log10(1 - task.goal))
    return round(min(2000 + 350 * task.modes, 8000) * (nines - 1))


def default_optimizer(steps: int) -> optax.GradientTransformation:
    return backtracking_lbfgs()


class Freeform(eqx.Module):
    """Refine every sample of all 2N pulses. The limits hold exactly, between samples too.

    Args:
        max_slew: the bound on |dg/dt|, from the first sample to the last.
        max_amplitude: the bound on |g|, one value or one per node. The network's `max_coupling`
            holds as well.
        real: real pulses only. On a resonant network the target must then be real.
        zero_ends: start and end at zero. Otherwise the pulses switch on and off at once.
        fixed_emitters: keep the emitter pulses of the start, cut short if the duration shrinks.
        intervals: between the samples that are optimised; by default chosen from the slew.
    """

    max_slew: float = eqx.field(static=True)
    max_amplitude: Float[Array, "*nodes"]
    real: bool = eqx.field(static=True)
    zero_ends: bool = eqx.field(static=True)
    fixed_emitters: bool = eqx.field(static=True)
    intervals: int | None = eqx.field(static=True)

    def __init__(
        self,
        max_slew: float = 1.0,
        *,
        max_amplitude: ArrayLike = 1.0,
        real: bool = False,
        zero_ends: bool = False,
        fixed_emitters: bool = False,
        intervals: int | None = None,
    ) -> None:
        self.max_slew = float(checks.scaled("max_slew", checks.number("max_slew", max_slew, 1e-4)))
        self.max_amplitude = checks.as_array(checks.within("max_amplitude", max_amplitude, 0.01, 1))
        self.real, self.zero_ends = checks.flag("real", real), checks.flag("zero_ends", zero_ends)
        self.fixed_emitters = checks.flag("fixed_emitters", fixed_emitters)
        self.intervals = (
            None if intervals is None else checks.whole("intervals", intervals, 2, 10**4)
        )

    def bounded(self, network: Network, modes: int) -> Network:
        """`network` with `max_amplitude` folded into its `max_coupling`."""
        amplitudes = per_node("max_amplitude", np.asarray(self.max_amplitude), modes)
        return network.replace(
            max_coupling=np.minimum(amplitudes, np.asarray(network.max_coupling))
        )

    def begin(self, task: Task) -> tuple[Ansatz, Point, list[Protocol]]:
        """The ansatz, its first point, and protocols that the result must not fall below."""
        bounds = np.asarray(self.bounded(task.network, task.modes).max_coupling, float)
        detunings = np.asarray(task.network.detunings, float)
        if len(task.targets) > 1:
            raise InputError("free-form pulses take one target at a time; only emitters are shared")
        if self.real and not detunings.any() and np.abs(task.targets.imag).max() > 1e-6:
            raise InputError("real pulses on a resonant network can only make a real target")

        start = task.start or (plain_start(task, bounds) if self.fixed_emitters else None)
        if start is None:
            duration = task.duration or self._likely_duration(task, bounds)
            times, couplings = chirped_start(task, bounds, duration, self.max_slew, self.real)
        else:
            times, couplings = on_host(start.pulses)
            times = times - times[0]
            duration = task.duration or times[-1]
        kept = None
        if self.fixed_emitters:
            kept = self._kept_emitters(times, couplings, bounds, duration)
        else:
            times = times * duration / times[-1]

        free = slice(task.modes if self.fixed_emitters else 0, None)
        turning = (detunings * np.repeat([0, not self.real], task.modes))[free]
        knots = np.linspace(0, duration, self._intervals(task, duration) + 1)
        first = resample(times, couplings[:, free], knots) * np.exp(-1j * turning * duration)
        first = within_limits(knots, first, bounds[free], self.max_slew, self.zero_ends)
        shape = np.stack([first.real] if self.real else [first.real, first.imag], axis=-1)

        longest = knots[1] if kept is None else min(knots[1], np.diff(times).max())
        ansatz = _Samples(
            checks.as_array(bounds[free]),
            checks.as_array(self.max_slew),
            checks.as_array(turning),
            kept,
            self.zero_ends,
            substeps=self._substeps(task, longest, len(knots)),
        )
        point = Point(checks.as_array(shape), checks.as_array(math.log(duration)))
        return ansatz, point, [start] if start and self._allows(start.pulses, bounds) else []

    def _intervals(self, task: Task, duration: float) -> int:
        """Unless it is asked for, no finer than a swing at full slew needs."""
        spacing = 0.4 / max(self.max_slew, 1e-2) ** 0.5 * (100 * (1 - task.goal)) ** 0.05
        return self.intervals or int(np.clip(math.ceil(duration / spacing), 28, 400))

    def _substeps(self, task: Task, width: float, knots: int) -> int:
        """Integration steps in an interval, for the fastest that the pulses can change."""
        detuning = np.abs(np.asarray(task.network.detunings)).max()
        pace = max(1, min(self.max_slew, 2 / width) ** 0.5, detuning)
        substeps = math.ceil(width * pace / task.step)
        limits.require("values to differentiate", knots * substeps * task.modes**2, limits.STEPS)
        return substeps

    def _likely_duration(self, task: Task, bounds: np.ndarray) -> float:
        """About where the optimum tends to lie. From much longer, the descent is slow."""
        rate = float(np.mean(bounds**2))
        slew = self.max_slew / rate**1.5
        crowding = task.modes * (1 + 0.6 * self.real) * min(0.9 / slew**0.6, 4)
        ramps = 2 * self.zero_ends / slew
        return (1.25 * duration_floor(task.goal) + crowding + ramps) / rate

    def _kept_emitters(
        self, times: np.ndarray, couplings: np.ndarray, bounds: np.ndarray, duration: float
    ) -> tuple[Array, Array]:
        modes = len(bounds) // 2
        emitters = couplings[:, :modes]
        slew = (np.abs(np.diff(emitters, axis=0)) / np.diff(times)[:, None]).max()
        for broken, what in (
            (slew > self.max_slew, f"their slew of {slew:.3g} is above max_slew"),
            ((np.abs(emitters) > bounds[:modes]).any(), "they exceed the amplitude limit"),
            (self.real and emitters.imag.any(), "they are not real"),
            (
                duration > times[-1] * (1 + 1e-6),
                f"they end at {times[-1]:.4g}, before the duration",
            ),
        ):
            if broken:
                raise InputError(f"the emitters cannot be kept fixed: {what}")
        return checks.as_array(times), checks.as_array(emitters, complex)

    def _allows(self, pulses: Pulses, bounds: np.ndarray) -> bool:
        couplings = on_host(pulses)[1]
        ends = couplings[[0, -1], pulses.modes * self.fixed_emitters :]
        return bool(
            self.intervals in (None, len(couplings) - 1)
            and pulses.max_slew <= self.max_slew
            and (np.abs(couplings) <= bounds).all()
            and not (self.real and couplings.imag.any())
            and not (self.zero_ends and ends.any())
        )


class _Samples(Ansatz):
    """Evenly spaced samples, which stretch with the duration. The fields cover the free nodes."""

    bounds: Float[Array, "free"]
    max_slew: Float[Array, ""]
    turning: Float[Array, "free"]  # cancels the phase that B gathers, so T can move freely
    kept: tuple[Array, Array] | None  # times and samples of fixed emitters
    zero_ends: bool = eqx.field(static=True)

    def pulses(self, shape: Array, duration: Array, target: Array) -> Pulses:
        duration = self._usable(duration)
        knots, free = duration * jnp.linspace(0, 1, len(shape)), self._couplings(shape, duration)
        if self.kept is None:
            return Pulses(knots, free)
        times = merge(knots, jnp.minimum(self.kept[0], knots[-1]))
        parts = interpolate(*self.kept, times), interpolate(knots, free, times)
        return Pulses(times, jnp.concatenate(parts, axis=1))

    def excess(self, shape: Array, duration: Array) -> Float[Array, "limits"]:
        free = self._couplings(shape, duration)
        swing = self.max_slew * self._usable(duration) / (len(shape) - 1)
        shares = abs2(free) / self.bounds**2, abs2(jnp.diff(free, axis=0)) / swing**2
        # Like |x| − 1 near the limit and beyond it, but smooth at zero.
        return jnp.sqrt(3 * jnp.concatenate(shares).ravel() + 1) * (2 / 3) - 4 / 3

    def deliver(self, shape: Array, duration: float, task: Task) -> list[Pulses]:
        bounds, parts = np.asarray(self.bounds, float), np.asarray(shape, float)
        if self.kept is not None:
            duration = min(duration, float(np.asarray(self.kept[0])[-1]))
        times = knots = np.linspace(0, duration, len(parts))
        free = parts @ np.array([1, 1j])[: parts.shape[-1]]
        free = free * np.exp(1j * np.asarray(self.turning, float) * duration)
        kept_to = bounds, float(self.max_slew), self.zero_ends
        free = within_limits(knots, free, *kept_to)
        emitters = np.empty((len(knots), 0))
        if self.kept is not None:
            given, samples = (np.asarray(part) for part in self.kept)
            gap = 1e-2 * min(knots[1], np.diff(given).min())
            times = np.append(given[given < duration - gap], duration)
            times = np.union1d(times, knots[np.abs(knots[:, None] - times).min(axis=1) > gap])
            emitters, free = resample(given, samples, times), resample(knots, free, times)
            free = within_limits(times, free, *kept_to)
        return [Pulses(times, np.concatenate([emitters, free], axis=1))]

    def _usable(self, duration: Array) -> Array:
        """No longer than fixed emitters last. At their very end, the gradient still passes."""
        if self.kept is None:
            return duration
        end, shaved = self.kept[0][-1], duration * (1 - 2e-6)
        return jnp.where(shaved > end, end, shaved)

    def _couplings(self, shape: Array, duration: Array) -> Complex[Array, "knots free"]:
        free = shape[..., 0] + (1j * shape[..., 1] if shape.shape[-1] == 2 else 0j)
        if self.zero_ends:
            free = jnp.pad(free[1:-1], [(1, 1), (0, 0)])
        return free * jnp.exp(1j * self.turning * duration)
