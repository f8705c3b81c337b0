"""Emitter pulses with a few parameters, and absorbers from the dark-state recursion."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Complex, Float, PyTree

from .. import checks, limits
from ..checks import plain
from ..errors import InputError
from ..model.emitters import LogisticEmitters
from ..model.fidelity import abs2
from ..model.network import Network
from ..model.protocol import Protocol, overdriven
from ..model.pulses import Pulses
from ..synthesis.carriers import delivered_batch
from ..synthesis.dark_state import dark_state, default_floor, recurse
from .starts import plain_start
from .task import Ansatz, Point, Task

ROUNDS = 4


def default_steps(task: Task) -> int:
    return 240


def default_optimizer(steps: int) -> optax.GradientTransformation:
    """Adam, because clipping makes the loss too rough for a line search."""
    rate = optax.cosine_decay_schedule(0.05, steps, alpha=0.02)
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate, b1=0.8, b2=0.95))


class Logistic(eqx.Module):
    """Tune δ, τ and t_c of the paper's emitters. Nothing limits the slew of the absorbers.

    Args:
        intervals: between the delivered samples; by default enough to lie about 0.1 apart.
    """

    intervals: int | None = eqx.field(static=True, default=None, kw_only=True, converter=plain)

    def begin(self, task: Task) -> tuple[Ansatz, Point, list[Protocol]]:
        """The ansatz, its first point, and protocols that the result must not fall below."""
        start = task.start or plain_start(task, np.asarray(task.network.max_coupling, float))
        known = {} if start.report is None else start.report.parameters
        if not {"delta", "tau", "center"} <= known.keys():
            raise InputError("to start logistic pulses from a protocol, it must be a logistic one")
        shape = _Tunable(task.modes, known["delta"], known["tau"], known["center"])
        times = np.asarray(start.pulses.times, float)
        spacing = min(0.125, 1.25 * np.median(np.diff(times))) if task.start is None else 0.1
        ansatz, point = _begin(task, shape, times[-1] - times[0], self.intervals, spacing)
        allowed = self.intervals is None and not overdriven(start.pulses, task.network)
        return ansatz, point, [start] if allowed else []


class EmitterFamily(eqx.Module):
    """Tune emitter pulses of your own.

    Args:
        emitters: an equinox module that maps one time, from 0 to the duration, to N couplings. Its
            floats and float arrays are trained; static fields are not. Values above the network's
            `max_coupling` are clipped.
        duration: the duration to start from.
        intervals: between the delivered samples; by default enough to lie about 0.1 apart.
    """

    emitters: Any
    duration: float = eqx.field(static=True, converter=plain)
    intervals: int | None = eqx.field(static=True, default=None, kw_only=True, converter=plain)

    def begin(self, task: Task) -> tuple[Ansatz, Point, list[Protocol]]:
        if task.start is not None:
            raise InputError("an EmitterFamily starts from its own module, not from a protocol")
        if not callable(self.emitters):
            raise InputError("the emitters must be a module that can be called with a time")
        shape = jax.tree.map(_trainable, self.emitters)
        if not any(map(eqx.is_inexact_array, jax.tree.leaves(shape))):
            raise InputError("the emitters have nothing to train: give the module float fields")
        came = jnp.atleast_1d(shape(checks.as_array(0.0))).shape
        if came != (task.modes,):
            raise InputError(f"the target has N = {task.modes}, but the emitters give shape {came}")
        return *_begin(task, shape, checks.duration(self.duration), self.intervals, 0.1), []


def _trainable(leaf: Any) -> Any:
    inexact = isinstance(leaf, float | complex) or eqx.is_inexact_array(leaf)
    return checks.as_array(leaf, complex if np.iscomplexobj(leaf) else float) if inexact else leaf


def _begin(
    task: Task, shape: PyTree, duration: float, intervals: int | None, spacing: float
) -> tuple[Ansatz, Point]:
    duration = task.duration or duration
    intervals = max(32, math.ceil(duration / spacing)) if intervals is None else intervals
    checks.whole("intervals", intervals, 1, limits.PULSE_VALUES // (32 * task.modes**2))
    trained, fixed = eqx.partition(shape, eqx.is_inexact_array)
    substeps = math.ceil(duration / intervals / task.step)
    ansatz = _DarkState(
        fixed,
        task.network.max_coupling,
        checks.as_array(default_floor(task.goal)),
        intervals,
        substeps=substeps,
        self_judging=substeps == 1 and (task.network.is_lossless or not task.counts_losses),
    )
    return ansatz, Point(trained, checks.as_array(math.log(duration)))


class _Tunable(eqx.Module):
    """The logistic emitters in coordinates that are all of order one, and that reach δ = 0."""

    modes: int = eqx.field(static=True)
    root_spread: Float[Array, ""]  # √(N δ)
    log_tau: Float[Array, ""]
    lead: Float[Array, ""]  # t_c / 4τ

    def __init__(self, modes: int, delta: float, tau: float, center: float) -> None:
        self.modes = modes
        self.root_spread = checks.as_array(math.sqrt(modes * delta))
        self.log_tau = checks.as_array(math.log(tau))
        self.lead = checks.as_array(center / tau / 4)

    def parameters(self) -> dict[str, Array]:
        tau = jnp.exp(self.log_tau)
        return {
            "delta": self.root_spread**2 / self.modes,
            "tau": tau,
            "center": 4 * tau * self.lead,
        }

    def __call__(self, t: Float[Array, ""]) -> Float[Array, "modes"]:
        return LogisticEmitters(self.modes, **self.parameters())(t)


class _DarkState(Ansatz):
    fixed: PyTree
    bounds: Float[Array, "nodes"]
    floor: Float[Array, ""]
    intervals: int = eqx.field(static=True)
    self_judging: bool = eqx.field(static=True)  # the recursion's own fidelity is the one wanted

    def pulses(self, shape: PyTree, duration: Array, target: Array) -> Pulses:
        times, emitters = self._emitters(shape, duration)
        return dark_state(times, emitters, target, floor=self.floor, max_coupling=self.bounds)

    def fidelity(self, shape: PyTree, duration: Array, target: Array, network: Network) -> Array:
        if not self.self_judging:
            return super().fidelity(shape, duration, target, network)
        times, emitters = self._emitters(shape, duration)
        return recurse(times, emitters, target, self.bounds, self.floor, "explicit").fidelities[-1]

    def _emitters(self, shape: PyTree, duration: Array) -> tuple[Array, Complex[Array, "k modes"]]:
        times = duration * jnp.linspace(0, 1, self.intervals + 1)
        family, bounds = eqx.combine(shape, self.fixed), self.bounds[: len(self.bounds) // 2]
        emitters = jax.vmap(lambda t: jnp.atleast_1d(family(t)))(times) + 0j
        if isinstance(family, _Tunable):
            return times, emitters * bounds
        return times, emitters * jax.lax.rsqrt(jnp.maximum(abs2(emitters) / bounds**2, 1))

    def deliver(self, shape: PyTree, duration: float, task: Task) -> list[Pulses]:
        envelopes = _envelopes(self, shape, checks.as_array(duration), task.targets)
        times = np.linspace(0, duration, self.intervals + 1)
        return delivered_batch(times, np.asarray(envelopes, complex), task.network, task.goal)

    def seen_network(self, network: Network) -> Network:
        return network.replace(detunings=np.zeros(network.detunings.shape))

    def describe(self, shape: PyTree) -> dict[str, Any]:
        family = eqx.combine(shape, self.fixed)
        if isinstance(family, _Tunable):
            return {"parameters": {name: float(x) for name, x in family.parameters().items()}}
        scalars = {
            jax.tree_util.keystr(path).lstrip("."): float(leaf)
            for path, leaf in jax.tree.leaves_with_path(shape)
            if not leaf.ndim and not jnp.iscomplexobj(leaf)
        }
        return {"parameters": scalars, "emitters": family}


@eqx.filter_jit
def _envelopes(
    ansatz: _DarkState, shape: PyTree, duration: Array, targets: Complex[np.ndarray, "batch n n"]
) -> Complex[Array, "batch samples nodes"]:
    return jax.vmap(lambda target: ansatz.pulses(shape, duration, target).couplings)(targets)
