"""The verb `optimize`."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import optax

from .. import checks, limits, placement
from ..dynamics.simulate import replay, simulate
from ..errors import InputError, notify
from ..kernels import library
from ..model.network import NetworkLike, as_network, require_plain
from ..model.protocol import Protocol, Report, required
from ..model.pulses import Pulses, on_host
from ..noise.processes import split_noise
from ..noise.random import seed_words
from ..noise.study import robustness
from ..progress import progress_bar
from ..synthesis.batch import as_targets, replay_many
from ..synthesis.carriers import within_bounds
from . import families, freeform
from .families import EmitterFamily, Logistic
from .freeform import Freeform
from .lagrangian import Ensemble, Lagrangian, require_drivable
from .objectives import BestFidelity, BestMeanFidelity, Objective, ShortestTime, duration_floor
from .search import Candidate, Search
from .task import Ansatz, Point, Task

Parametrisation = Freeform | Logistic | EmitterFamily


def optimize(
    target: Any,
    fidelity: float | None = None,
    *,
    pulses: Parametrisation | None = None,
    duration: float | None = None,
    objective: Objective | None = None,
    network: NetworkLike = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Any:
    """Shorten or improve a protocol by gradient descent.

    The result is the best feasible point seen, as judged by diffrax (or under noise by the
    training mean), and never worse than the start.
    A missed goal or a Ctrl-C gives a `Notice` and the best so far; see `report.shortfall`.

    Args:
        target: a unitary; a protocol to start from; or a batch of unitaries, which then share their
            emitter pulses and duration, and give a list of protocols.
        fidelity: the goal; 0.99 by default for `ShortestTime`, and optional otherwise.
        pulses: `Freeform()` (the default), `Logistic()` or an `EmitterFamily`.
        duration: fixes the duration.
        objective: `ShortestTime()`, `BestFidelity()` or `BestMeanFidelity(noise)`. The default is
            the first, or the second if the duration is fixed.
        network: by default that of the starting protocol, or the ideal one.
        optimizer: an optax optimiser that needs only the loss and its gradient. It restarts with
            each of a few rounds.
        steps: of the optimiser, in all.
        seed: varies the start, and picks the realisations of the noise.
        progress: show a bar.

    >>> from jaxcascade import unitaries
    >>> short = optimize(unitaries.hadamard(2), pulses=Freeform(max_slew=1.0), steps=400)
    >>> bool(short.duration < 8), short.fidelity >= 0.99, short.pulses.max_slew <= 1
    (True, True, True)
    """
    if checks.is_traced(target, fidelity, duration, network):
        raise InputError("optimize looks at values; under jit, vmap or grad use transfer_matrix")
    pulses = Freeform() if pulses is None else pulses
    checks.instance("pulses", pulses, Freeform, Logistic, EmitterFamily)
    if objective is None:
        objective = ShortestTime() if duration is None else BestFidelity()
    checks.instance("objective", objective, ShortestTime, BestFidelity, BestMeanFidelity)
    if fidelity is None and isinstance(objective, ShortestTime):
        fidelity = 0.99
    goal = None if fidelity is None else checks.fidelity_goal(fidelity)
    many = _is_batch(target)
    task = _task(target, many, goal, duration, network, seed, objective)
    require_plain(task.network, "optimize", "leave them out")
    _require_possible(task, goal, pulses, objective)

    kind = freeform if isinstance(pulses, Freeform) else families
    steps = kind.default_steps(task) if steps is None else checks.whole("steps", steps)
    supplied = optimizer is not None
    if optimizer is None:
        optimizer = _default_optimizer(kind, math.ceil(steps / kind.ROUNDS))
    checks.instance("optimizer", optimizer, optax.GradientTransformation)
    optimizer = _with_extra_args(optimizer)

    searches: list[Search] = []

    def search(
        task: Task, objective: Objective, begun: tuple[Ansatz, Point, list[Protocol]]
    ) -> Search:
        ansatz, point, rivals = begun
        searches.append(Search(task, _lagrangian(task, objective, ansatz, point), bar))
        for rival in rivals if len(task.targets) == 1 else []:
            if task.duration is None or math.isclose(rival.duration, task.duration, rel_tol=1e-6):
                searches[-1].offer([rival.pulses])
        searches[-1].run(point, optimizer, kind.ROUNDS, steps)
        return searches[-1]

    robust, validation, stopped = isinstance(objective, BestMeanFidelity), {}, False
    stages = 1 if not robust else 2 if task.duration else 3
    runs = objective.samples if isinstance(objective, BestMeanFidelity) else len(task.targets)
    library.mention_slow_path(4 * steps * 100 * task.modes**2)  # a gradient of some fifty steps
    with (
        progress_bar(progress, "optimize", stages * steps) as bar,
        placement.for_runs(task.modes, runs),
    ):
        try:
            begun = pulses.begin(task)
            if supplied:
                require_drivable(optimizer, begun[1])
            if isinstance(objective, BestMeanFidelity):
                validation = _robust(task, objective, begun, search)
            else:
                search(task, objective, begun)
        except KeyboardInterrupt:
            if not searches or searches[0].best is None:
                raise
            stopped = True
    # The second search of a robust run is the robust one; a third only makes its rival.
    final = [one for one in searches[:2] if one.best is not None][-1]
    protocols = _finish(final, goal, validation, stopped)
    return protocols if many else protocols[0]


# Cached, because a new optimiser object would compile the descent again.
_with_extra_args = functools.lru_cache(maxsize=32)(optax.with_extra_args_support)


@functools.cache
def _default_optimizer(kind: Any, steps: int) -> optax.GradientTransformation:
    return kind.default_optimizer(steps)


def _is_batch(target: Any) -> bool:
    if isinstance(target, list | tuple) and target:
        return hasattr(target[0], "full") or np.ndim(np.asarray(target[0], object)) == 2
    return getattr(target, "ndim", 2) == 3


def _task(
    target: Any,
    many: bool,
    goal: float | None,
    duration: Any,
    network: NetworkLike,
    seed: int,
    objective: Objective,
) -> Task:
    start = target if isinstance(target, Protocol) else None
    if start is not None:
        target, network = required(start.target), start.network if network is None else network
    targets = as_targets(target if many else [target])
    return Task(
        targets,
        as_network(network, targets.shape[-1]),
        0.999 if goal is None else goal,
        None if duration is None else checks.duration(duration),
        start,
        checks.seed(seed),
        not isinstance(objective, ShortestTime),
    )


def _require_possible(
    task: Task, goal: float | None, pulses: Parametrisation, objective: Objective
) -> None:
    if isinstance(objective, ShortestTime) and task.duration is not None:
        raise InputError("the shortest time cannot be sought at a fixed duration")
    if isinstance(objective, BestMeanFidelity) and len(task.targets) > 1:
        raise InputError("the best mean fidelity takes one target at a time")
    decays = bool(np.asarray(task.network.decay).any())
    if isinstance(objective, BestMeanFidelity):
        noise, errors = split_noise(objective.noise)
        growing = (noise.strength if noise else 0), (errors.detuning if errors else 0)
        decays = decays or any(np.asarray(size).any() for size in growing)
    if not isinstance(objective, ShortestTime) and task.duration is None and not decays:
        raise InputError(
            "nothing here gets worse with time, so longer is always better: give a duration"
        )
    if goal is not None and task.duration is not None:
        network = (
            pulses.bounded(task.network, task.modes)
            if isinstance(pulses, Freeform)
            else task.network
        )
        floor = duration_floor(goal, network)
        if task.duration < floor:
            raise InputError(
                f"no protocol reaches F = {goal} in a duration of {task.duration:g}: with bounded "
                f"couplings, register A needs at least {floor:.3g} to empty that far"
            )


def _lagrangian(task: Task, objective: Objective, ansatz: Ansatz, point: Point) -> Lagrangian:
    shortest = isinstance(objective, ShortestTime)
    # Channel loss only scales the fidelity, and would flatten the loss.
    network = task.network.without_loss() if shortest else task.network.replace(channel_loss=0)
    ensemble = None
    if isinstance(objective, BestMeanFidelity):
        noise, errors = split_noise(objective.noise)
        substeps = ansatz.substeps
        times = ansatz.deliver(point.shape, math.exp(point.log_duration), task)[0].times
        if noise is not None:
            longest = np.diff(np.asarray(times)).max()
            substeps = max(substeps, math.ceil(longest * float(noise.bandwidth) / 2))
        size = objective.samples * len(times) * substeps * task.modes**2
        limits.require("values to differentiate (samples × steps × N²)", size, limits.STEPS)
        ensemble = Ensemble(noise, errors, seed_words(task.seed), objective.samples, substeps)
    return Lagrangian(
        ansatz,
        checks.as_array(task.targets, complex),
        ansatz.seen_network(network),
        None if task.duration is None else checks.as_array(task.duration),
        ensemble,
        shortest,
    )


def _robust(task: Task, objective: BestMeanFidelity, begun: Any, search: Any) -> dict[str, float]:
    """Train on noise from the plain optimum, then judge both on other realisations."""
    ansatz, point, rivals = begun

    def plain_at(duration: float) -> Any:
        first = point._replace(log_duration=checks.as_array(math.log(duration)))
        fixed = dataclasses.replace(task, duration=duration)
        return search(fixed, BestFidelity(), (ansatz, first, rivals)).best

    plain = plain_at(task.duration or math.exp(point.log_duration))
    robust = search(task, objective, (ansatz, plain.point or point, rivals)).best
    if task.duration is None:
        plain = plain_at(robust.duration)
    pair = [Protocol(one.pulses[0], task.targets[0], task.network) for one in (robust, plain)]
    study = robustness(pair, objective.noise, objective.validation_samples, task.seed ^ 1)
    (mean, plain_mean), (stderr, plain_stderr) = np.array([study.mean, study.stderr]).tolist()
    return {"mean": mean, "stderr": stderr, "plain_mean": plain_mean, "plain_stderr": plain_stderr}


def _finish(search: Search, goal: float | None, validation: dict, stopped: bool) -> list[Protocol]:
    task, best = search.task, search.best
    assert best is not None
    if best.point is not None:
        details = search.lagrangian.ansatz.describe(best.point.shape)
    else:  # nothing beat the start
        details = {
            "parameters": task.start.report.parameters if task.start and task.start.report else {}
        }
    batch = best.pulses
    if len(batch) > 1:
        reports = [Report(*pair) for pair in replay_many(batch, task.targets, task.network)]
    else:
        batch = [_in_phase(best, task)]
        reports = [replay(batch[0], task.targets[0], task.network)]

    shortest = search.lagrangian.shortest
    worst = min(report.lossless_fidelity if shortest else report.fidelity for report in reports)
    worst = validation.get("mean", worst)
    shortfall = ""
    if goal is not None and worst < goal:
        shortfall = f"reached F = {worst:.7g} in a duration of {best.duration:.4g}, not {goal}"
    if stopped:
        shortfall = f"interrupted at step {search.step}; " + (
            shortfall or "this is the best so far"
        )
    if shortfall:
        notify(shortfall)
    columns = np.array(search.history).reshape(-1, 3).T
    history = dict(zip(("step", "duration", "fidelity"), columns, strict=True))
    details |= {"history": history, "validation": validation, "shortfall": shortfall}
    return [
        Protocol(pulses, target, task.network, dataclasses.replace(report, **details))
        for pulses, target, report in zip(batch, task.targets, reports, strict=True)
    ]


def _in_phase(best: Candidate, task: Task) -> Pulses:
    """Turn the absorbers by the global phase, which the fidelity cannot see."""
    pulses, transfer = best.pulses[0], best.transfer
    if transfer is None:
        transfer = np.asarray(simulate(pulses, network=task.network).transfer)
    overlap = np.vdot(task.targets[0], transfer)
    times, couplings = on_host(pulses)
    turn = np.sign(overlap.conjugate() if couplings.imag.any() else overlap.real) or 1
    peaks = np.maximum(np.abs(couplings).max(axis=0), 1e-3)
    return Pulses(times, within_bounds(couplings * np.repeat([1, turn], task.modes), peaks))
