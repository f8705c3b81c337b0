"""The verb `design`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import checks, placement
from ..dynamics.simulate import replay
from ..errors import InputError, notify
from ..model.network import Network, NetworkLike, as_network, require_plain
from ..model.protocol import Protocol, Report
from ..model.pulses import Pulses, resample
from ..model.target import as_target
from ..progress import progress_bar
from .carriers import carrier_spacing, on_carriers, within_bounds
from .dark_state import Form, as_form, calibrated, default_floor
from .search import aim_for, search
from .sources import logistic_family, own_family
from .window import Problem, Trial

_SPACING = 0.1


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
    require_plain(network, "design", "leave them out")
    bounds = np.asarray(network.max_coupling, float)
    floor = default_floor(goal) if floor is None else checks.number("floor", floor, 0, 1)
    duration = None if duration is None else checks.duration(duration)
    if emitters is None:
        if window is not None:
            raise InputError("window goes with your own emitters; use center and duration")
        family = logistic_family(delta, tau, center, duration, bounds[:modes], goal)
    else:
        if (delta, tau, center) != (None, None, None):
            raise InputError("delta, tau and center shape the logistic emitters, not your own")
        family = own_family(emitters, window, duration, bounds[:modes])

    detunings = np.asarray(network.detunings, float)
    rotate = emitters is None if rotate_emitters is None else rotate_emitters
    offsets = np.zeros(modes) if rotate else detunings[:modes]
    spacing = min(_SPACING, carrier_spacing(np.abs(offsets).max(), 1 - goal, modes))
    with progress_bar(progress, "design", unit="trial") as bar, placement.for_runs(modes):
        problem = Problem(target, bounds, offsets, floor, as_form(form), bar)
        trial, tau = search(problem, family, goal, duration, spacing)
    # Logistic emitters are centred on zero, and the protocol is to start there.
    shift = trial.times[0] if emitters is None else 0.0
    pulses, report = _deliver(problem, trial, network, goal, duration, shift, progress)

    if emitters is None:
        parameters = family.parameters | {"tau": tau, "center": -float(shift)}
        report = dataclasses.replace(report, parameters=parameters)
    if report.lossless_fidelity < goal:
        cause = _cause(trial, report, duration, emitters is None)
        shortfall = f"reached F = {report.lossless_fidelity:.7g}, not {goal}: {cause}"
        report = dataclasses.replace(report, shortfall=shortfall)
        notify(shortfall)
    return Protocol(pulses, target, network, report)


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
    aim = min(aim_for(goal), 1 - 1.001 * trial.infidelity)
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
