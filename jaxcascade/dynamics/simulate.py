"""The verb `simulate`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from .. import checks, limits
from ..errors import InputError, notify
from ..model.network import Network, NetworkLike, transmission
from ..model.protocol import Protocol, Report, as_protocol
from ..model.pulses import Pulses, on_host
from ..progress import progress_bar
from .budget import error_budget
from .green import Evolution, by_diffrax, by_wavefront, fixed_grid
from .grids import graded, pace, padded, padded_pulses, subdivide, very_roomy
from .methods import Method, Wavefront, as_method
from .result import Simulation


def simulate(
    protocol: Protocol | Pulses,
    target: Any = None,
    *,
    network: NetworkLike = None,
    method: Method | str = "diffrax",
    times: int | ArrayLike | None = None,
    full: bool = False,
    progress: bool = False,
) -> Simulation:
    """Solve ∂G/∂t = −M(t) G from the first sample to the last. Works under `jit` and `grad`.

    Args:
        protocol: a protocol, or bare pulses.
        target: replaces the protocol's target.
        network: replaces the protocol's network.
        method: `Diffrax()` or `Wavefront()`, or their names in lower case.
        times: save times, or how many to spread over the protocol. Before the first sample nothing
            has happened; after the last, the modes only turn and decay.
        full: integrate all 2N columns of G, not only those that start in register A.
        progress: show a bar on long runs, unless values are traced.

    >>> pulses = Pulses([0.0, 2.0], jnp.ones((2, 2)))
    >>> simulate(pulses, [[1.0]])  # F = (T exp(−T/2))²
    Simulation(modes=1, duration=2, fidelity=0.5413411)
    """
    protocol, method = as_protocol(protocol, target, network), as_method(method)
    pulses, network = protocol.pulses, protocol.network
    columns = protocol.modes * (2 if full else 1)
    saves = _save_times(pulses, times, 2 * protocol.modes * columns)
    # Inside the caller's jit even concrete inputs give traced outputs.
    traced = checks.is_traced(protocol, saves, jax.device_put(0.0))
    if not traced:
        require_tractable(pulses, network)

    error = steps = None
    if isinstance(method, Wavefront):
        chosen = not traced and method.step is None and method.substeps is None
        run = _on_refined_grid if chosen else _on_fixed_grid
        evolution, error, steps = run(pulses, network, method, columns, saves)
    elif traced:
        evolution = by_diffrax(pulses, network, method, columns, saves)
    else:
        with progress_bar(progress, "simulate") as bar:
            evolution = by_diffrax(padded_pulses(pulses), network, method, columns, saves, bar)
        if not np.isfinite(np.asarray(evolution.green)).all():
            raise InputError(
                "diffrax could not keep its tolerance: the pulses vary too fast for this precision"
            )
    end = (pulses.times if traced else np.asarray(pulses.times))[-1]
    green, transfer, history, budget = _with_losses(evolution, network, protocol.target, saves, end)
    return Simulation(protocol, green, transfer, saves, history, error, steps, budget)


def replay(pulses: Pulses, target: Any, network: Network, progress: bool = False) -> Report:
    """The judge's verdict on finished pulses, with and without the network's losses."""
    lossless = float(
        simulate(pulses, target, network=network.without_loss(), progress=progress).fidelity
    )
    if network.is_lossless:
        return Report(lossless, lossless)
    lossy = simulate(pulses, target, network=network, progress=progress).fidelity
    return Report(float(lossy), lossless)


def require_tractable(pulses: Pulses, network: Network) -> None:
    """Refuse a run that would look like a hang."""
    times, couplings = on_host(pulses)
    height = np.maximum(np.abs(couplings[1:]), np.abs(couplings[:-1]))
    rates = height**2 + (height > 0) * np.abs(network.detunings) + np.asarray(network.decay)
    work = np.diff(times) @ rates.max(axis=1)
    if work > limits.STEPS:
        raise InputError(
            f"these pulses would take about {work:.0e} integration steps; "
            f"the limit is {limits.STEPS:,}. {checks.UNITS_HINT}"
        )
    if times[-1] - times[0] < 1e-3:
        notify(f"the pulses last only {times[-1] - times[0]:.3g}. {checks.UNITS_HINT}")


def _save_times(pulses: Pulses, times: Any, size: int) -> Float[Array, "saves"]:
    if times is None:
        return checks.as_array([])
    evenly = isinstance(times, int | np.integer)
    if not evenly and not checks.is_traced(times):
        times = checks.increasing("the save times", times, strictly=False)
    count = checks.whole("times", times, 2) if evenly else len(times)
    limits.require("saved values (times × entries of G)", count * size, 4 * limits.PULSE_VALUES)
    if evenly:
        xp = jnp if checks.is_traced(pulses.times) else np
        samples = xp.asarray(pulses.times)
        times = xp.linspace(samples[0], samples[-1], count)
    return checks.as_array(times)


def _on_fixed_grid(
    pulses: Pulses, network: Network, method: Wavefront, columns: int, saves: Array
) -> tuple[Evolution, Array, int]:
    edges, aligned = fixed_grid(pulses, method)
    evolution, error = _with_error(pulses, network, columns, saves, edges, aligned)
    return evolution, error, len(edges) - 1


def _on_refined_grid(
    pulses: Pulses, network: Network, method: Wavefront, columns: int, saves: Array
) -> tuple[Evolution, Array, int]:
    times, density = on_host(pulses)[0], 8 * pace(pulses, network)
    pulses, previous = padded_pulses(pulses), np.inf
    while True:
        edges = graded(times, density)
        grid = checks.as_array(padded(edges, very_roomy(len(edges))))
        evolution, error = _with_error(pulses, network, columns, saves, grid, False)
        if error <= method.tolerance:
            break
        if error > previous and error < 1e4 * jnp.finfo(error.dtype).eps:
            notify(f"rounding keeps the wavefront's error at {error:.1e}, above its tolerance")
            break
        previous = float(error)
        density = density * np.clip(1.2 * (previous / method.tolerance) ** (1 / 3), 1.5, 4)
    return evolution, error, len(edges) - 1


@partial(jax.jit, static_argnames=("columns", "aligned"))
def _with_error(
    pulses: Pulses, network: Network, columns: int, saves: Array, edges: Array, aligned: bool
) -> tuple[Evolution, Float[Array, ""]]:
    coarse = by_wavefront(pulses, network, columns, saves, edges, aligned)
    fine = by_wavefront(pulses, network, columns, saves[:0], subdivide(edges, 2), aligned)
    # At fourth order, halving the steps removes 15/16 of the error.
    return coarse, jnp.abs(jax.lax.stop_gradient(coarse.green - fine.green)).max() * 16 / 15


@jax.jit
def _with_losses(
    evolution: Evolution, network: Network, target: Array | None, saves: Array, end: Array
) -> tuple[Any, ...]:
    modes = len(evolution.green) // 2
    surviving = transmission(network, modes)[:, : evolution.green.shape[1]]
    overtime = jnp.maximum(saves - end, 0)[:, None]
    afterwards = jnp.exp(-(1j * network.detunings + network.decay / 2) * overtime)
    budget = None
    if target is not None and evolution.exposure is not None:
        budget = error_budget(
            evolution.green[:, :modes], evolution.exposure[:, :modes], network, target
        )
    green = surviving * evolution.green
    history = surviving * afterwards[..., None] * evolution.history
    return green, green[modes:, :modes], history, budget
