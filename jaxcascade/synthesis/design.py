"""The verb `design`."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .. import checks
from ..dynamics.simulate import replay
from ..errors import InputError, notify
from ..model.network import Network, NetworkLike, as_network
from ..model.protocol import Protocol, Report
from ..model.pulses import Pulses, resample
from ..model.target import as_target
from ..progress import progress_bar
from .carriers import carrier_spacing, on_carriers, within_bounds
from .dark_state import Form, as_form, calibrated
from .sources import Source, logistic_source, own_source
from .window import Problem, Trial

_SPACING = 0.1
_LONGEST_TAU = 256


def design(
    target: Any,
    fidelity: float = 0.99,
    *,
    network: NetworkLike = None,
    delta: float | None = None,
    tau: float | None = None,
    center: float | None = None,
    duration: float | None = None,
    emitters: Callable | tuple | None = None,
    window: tuple[float, float] | None = None,
    rotate_emitters: bool | None = None,
    form: Form = "explicit",
    floor: float | None = None,
    progress: bool = False,
) -> Protocol:
    """The paper's pulses for a unitary, in the shortest window that holds `fidelity`.

    The request is for the network without its losses. If it cannot be met, the best protocol found
    is returned with a `Notice`, and its `report.shortfall` says why.

    Args:
        target: the N×N unitary.
        fidelity: the goal, up to 0.9999 in float32.
        network: its detunings are compensated and its `max_coupling` is kept.
        delta: δ of the logistic emitters; 2 by default.
        tau: their τ. By default 1, raised where clipping bars the goal.
        center: their t_c, counted from the start. Giving it fixes the start of the window.
        duration: fixes the length of the window.
        emitters: your own emitter pulses in place of the logistic ones: a function from one time to
            N couplings, or a pair (times, samples).
        window: the span of your own emitters that may be used. A function needs it.
        rotate_emitters: put each emitter on the carrier of its detuning. By default logistic
            emitters are, and your own are delivered as they came.
        form: of the recursion, "explicit" or "implicit"; see `dark_state`.
        floor: see `dark_state`; by default 2% of the infidelity allowed.
        progress: show a bar on long runs.

    >>> from jaxcascade import unitaries
    >>> protocol = design(unitaries.hadamard(2), fidelity=0.99)
    >>> round(protocol.fidelity, 4), protocol.report.parameters["tau"]
    (0.99, 1.0)
    """
    if checks.is_traced(target, fidelity, network, delta, tau, center, duration):
        raise InputError("design looks at values; under jit, vmap or grad use dark_state")
    target, goal = as_target(target), checks.fidelity_goal(fidelity)
    modes = len(target)
    network = as_network(network, modes)
    bounds = np.asarray(network.max_coupling, float)
    floor = 0.02 * (1 - goal) if floor is None else checks.number("floor", floor, 0, 1)
    duration = None if duration is None else checks.duration(duration)
    if emitters is None:
        if window is not None:
            raise InputError("window goes with your own emitters; use center and duration")
        delta = 2.0 if delta is None else checks.number("delta", delta, 0)
        tau = None if tau is None else checks.number("tau", tau, 0, above=True)
        center = None if center is None else checks.number("center", center)
        source = partial(_logistic, delta, center, duration, bounds[:modes], goal)
    else:
        if (delta, tau, center) != (None, None, None):
            raise InputError("delta, tau and center shape the logistic emitters, not your own")
        own, tau = own_source(emitters, window, bounds[:modes]), 1.0
        if duration is not None and duration > (own.span[1] - own.span[0]) * (1 + 1e-6):
            raise InputError(f"duration {duration:g} is longer than the emitters' window")
        source = lambda _: own  # type: ignore[assignment]  # noqa: E731

    detunings = np.asarray(network.detunings, float)
    rotate = emitters is None if rotate_emitters is None else rotate_emitters
    offsets = np.zeros(modes) if rotate else detunings[:modes]
    spacing = min(_SPACING, carrier_spacing(np.abs(offsets).max(), 1 - goal, modes))
    with progress_bar(progress, "design", unit="trial") as bar:
        problem = Problem(target, bounds, offsets, floor, as_form(form), bar)
        trial, chosen_tau = _search(problem, source, tau, goal, duration, spacing)
    shift = 0.0 if emitters is not None else trial.times[0]
    pulses, report = _deliver(problem, trial, network, goal, duration, shift, progress)

    if emitters is None:
        parameters = {"delta": delta, "tau": chosen_tau, "center": -float(shift)}
        report = dataclasses.replace(report, parameters=parameters)
    if report.lossless_fidelity < goal:
        cause = _cause(trial, report, duration, emitters is None)
        shortfall = f"reached F = {report.lossless_fidelity:.7g}, not {goal}: {cause}"
        report = dataclasses.replace(report, shortfall=shortfall)
        notify(shortfall)
    return Protocol(pulses, target, network, report)


def _logistic(
    delta: float,
    center: float | None,
    duration: float | None,
    bounds: np.ndarray,
    goal: float,
    tau: float,
) -> Source:
    source = logistic_source(delta, tau, bounds, 0.02 * (1 - goal))
    starts = source.starts if center is None else (-center, -center)
    end = source.span[1] + max(starts[1], 0) if duration is None else starts[1] + duration
    return dataclasses.replace(source, span=(starts[0], end), starts=starts)


def _search(
    problem: Problem,
    source_for: Callable[[float], Source],
    fixed_tau: float | None,
    goal: float,
    duration: float | None,
    spacing: float,
) -> tuple[Trial, float]:
    """Raise τ, and refine the samples where that stalls, until the goal is in reach; then trim."""
    allowed = 1 - goal
    # With a fixed start or length, a slower rise soon costs more than it gains.
    confined = duration is not None or len(set(source_for(1.0).starts)) == 1

    def attempt(tau: float, spacing: float) -> Trial:
        source = source_for(tau)
        if duration is not None:
            return problem.best_of_length(source, duration, spacing)
        return problem.run(source, source.starts[0], source.span[1], spacing)

    tau = 1.0 if fixed_tau is None else fixed_tau
    trial = attempt(tau, spacing)
    best = trial, tau, spacing
    # A ceiling that only just clears the goal would take a very long tail to reach.
    while trial.infidelity > (0.9 if duration is None else 0.999) * allowed:
        before = trial.infidelity
        rising = fixed_tau is None and tau < _LONGEST_TAU
        if rising:
            tau = round(tau * (2 if before > 10 * allowed else math.sqrt(2)), 2)
            trial = attempt(tau, spacing)
        if trial.infidelity > max(0.8 * before, allowed * 0.9):
            finer = attempt(tau, spacing / 2)
            if finer.infidelity < 0.8 * trial.infidelity:
                trial, spacing = finer, spacing / 2
            elif not rising or (confined and trial.infidelity > before):
                break
        if trial.infidelity < best[0].infidelity:
            best = trial, tau, spacing
    trial, tau, spacing = best
    source = source_for(tau)
    if duration is None and trial.infidelity >= allowed:
        # The ceiling depends on the start too: a later one can spare the absorbers some clipping.
        length = source.span[1] - source.starts[1]
        later = problem.best_of_length(source, length, spacing)
        trial = min(trial, later, key=lambda one: one.infidelity)
    if duration is None and trial.infidelity < allowed:
        trial = problem.shortest(source, trial, _aim(goal), spacing)
        # Leave room to end later, in case the judge is stricter than the recursion.
        start, end = trial.times[[0, -1]]
        trial = problem.run(source, start, min(end + (end - start) / 4, source.span[1]), spacing)
    return trial, tau


def _aim(goal: float) -> float:
    return goal + 1e-3 * (1 - goal)


def _deliver(
    problem: Problem,
    trial: Trial,
    network: Network,
    goal: float,
    duration: float | None,
    shift: float,
    progress: bool,
) -> tuple[Pulses, Report]:
    """Cut the trial where the judge agrees that it reaches the goal."""
    offsets = np.r_[problem.emitter_offsets, 0 * problem.emitter_offsets]
    carriers = np.asarray(network.detunings, float) - offsets
    spacing = carrier_spacing(np.abs(carriers).max(), 1 - goal, len(problem.target))
    # When the goal is out of reach, stop once waiting gains next to nothing.
    aim = min(_aim(goal), 1 - 1.001 * trial.infidelity)
    for _ in range(5):
        end = (trial.end_for(aim) if duration is None else None) or trial.times[-1]
        times = np.append(trial.times[trial.times < end], end)
        caught = resample(trial.times, trial.result.caught, times[-1:])[0]
        absorbers = trial.result.couplings[:, len(caught) :]
        envelopes = resample(trial.times, np.hstack([trial.emitters, absorbers]), times)
        times, couplings = on_carriers(times, calibrated(envelopes, caught), carriers, spacing)
        pulses = Pulses(times - shift, within_bounds(couplings, problem.bounds))
        report = replay(pulses, problem.target, network, progress)
        missing = goal - report.lossless_fidelity
        if missing <= 0 or trial.infidelity > 1 - goal:
            break
        aim, spacing = aim + 1.2 * missing + 1e-3 * (1 - goal), spacing / 1.2
    return pulses, report


def _cause(trial: Trial, report: Report, duration: float | None, logistic: bool) -> str:
    left = trial.result.left_in_a[-1]
    if left > (1 - report.lossless_fidelity) / 3:
        remedy = "allow a longer duration" if logistic else "make the emitters longer or stronger"
        return f"{left:.2g} of the state is still in register A at the end; {remedy}"
    if not logistic:
        remedy = "let the emitters rise more slowly"
    elif duration is not None:
        remedy = "allow a longer duration, for a slower rise"
    else:
        remedy = "allow a larger tau, or a later center"
    return f"the absorbers are clipped at their bound, so light passes them; {remedy}"
