"""The search: rounds of descent, with the judge keeping the best feasible point."""

import math
from dataclasses import dataclass, field

import equinox as eqx
import jax
import numpy as np
import optax
from tqdm import tqdm

from .. import checks
from ..dynamics.simulate import simulate
from ..model.pulses import Pulses
from ..synthesis.batch import replay_many
from .lagrangian import Lagrangian, Measures, Penalties, begin, descend
from .task import Point, Task

_CHECKS_PER_ROUND = 4
_SPARE_ROUNDS = 4
_STIFFENING = 20  # from the first round to the last; more slows the descent
_MARGIN = 2e-3  # of the allowed infidelity: iterates hover around their constraint


@dataclass(frozen=True)
class Candidate:
    """Pulses that keep every limit, with the fidelities that count for the objective."""

    pulses: list[Pulses]
    fidelities: np.ndarray
    point: Point | None
    transfer: np.ndarray | None  # G_BA, if one replay gave the fidelity

    @property
    def duration(self) -> float:
        return float(self.pulses[0].duration)


@dataclass
class Search:
    """Holds the best candidate at all times, so that an interruption loses nothing."""

    task: Task
    lagrangian: Lagrangian
    bar: tqdm
    best: Candidate | None = None
    step: int = 0
    history: list[tuple[int, float, float]] = field(default_factory=list)

    def run(
        self, point: Point, optimizer: optax.GradientTransformation, rounds: int, steps: int
    ) -> None:
        """Between rounds the multipliers move, the penalties stiffen and the optimiser restarts."""
        self.visit(point)
        penalties = self._first_penalties(point)
        counts = np.diff(np.linspace(0, steps, rounds * _CHECKS_PER_ROUND + 1).round().astype(int))
        planned = counts.reshape(rounds, -1)
        for index, blocks in enumerate([*planned, *planned[[-1] * _SPARE_ROUNDS]], 1):
            if index > rounds and self.best is not None and self._rank(self.best)[0]:
                break  # spare rounds are for a goal that has not been met yet
            if not blocks.any():
                continue
            on_device = jax.tree.map(checks.as_array, penalties)
            descent = begin(optimizer, point, on_device)
            for count in blocks[blocks > 0]:
                descent = descend(self.lagrangian, optimizer, descent, on_device, np.asarray(count))
                self.step += count
                _, point, measures = descent[2]
                candidate = self.visit(point)
                self.bar.update(count)
            penalties = self._next_penalties(penalties, measures, candidate, index / rounds, rounds)

    def _first_penalties(self, point: Point) -> Penalties:
        excess = jax.eval_shape(self.lagrangian.ansatz.excess, point.shape, point.log_duration)
        batch = len(self.task.targets)
        return Penalties(
            limits=None if excess is None else np.zeros(excess.shape),
            limit_stiffness=1.0 if excess is None else 60 / excess.size,
            # At the optimum the multiplier is −d log T / d log(1 − F), and that lies near here.
            goals=np.full(batch, 0.2 / batch),
            goal_stiffness=0.3,
            log_allowed=np.full(batch, self._log_allowed),
        )

    def _next_penalties(
        self, old: Penalties, measures: Measures, candidate: Candidate, done: float, rounds: int
    ) -> Penalties:
        seen, excess = jax.tree.map(np.asarray, measures)
        judged = np.log(np.maximum(1 - candidate.fidelities, 1e-15))
        # What exact limits and finer steps cost, as the judge sees it, comes off the goal. Early
        # on that is mostly the limits' doing, which the stiffer penalties will mend.
        offset = np.clip(judged - seen, -0.5, 0.5) if done >= 0.5 else 0 * seen
        growth = _STIFFENING ** (1 / (rounds - 1))
        if excess is not None:
            excess = np.maximum(old.limits + old.limit_stiffness * excess, 0)
        return Penalties(
            limits=excess,
            limit_stiffness=old.limit_stiffness * growth,
            goals=np.clip(old.goals + old.goal_stiffness * (seen - old.log_allowed), 0, 2),
            goal_stiffness=old.goal_stiffness * growth**0.7,
            log_allowed=self._log_allowed - offset,
        )

    @property
    def _log_allowed(self) -> float:
        return math.log((1 - self.task.goal) * (1 - _MARGIN))

    def visit(self, point: Point) -> Candidate:
        task = self.task
        duration = task.duration or math.exp(float(point.log_duration))
        candidate = self.offer(self.lagrangian.ansatz.deliver(point.shape, duration, task), point)
        self.history.append((self.step, candidate.duration, float(candidate.fidelities.min())))
        return candidate

    def offer(self, batch: list[Pulses], point: Point | None = None) -> Candidate:
        candidate = self._judge(batch, point)
        if self.best is None or self._rank(candidate) > self._rank(self.best):
            self.best = candidate
            self.bar.set_postfix_str(
                f"T = {candidate.duration:.4g}, F = {candidate.fidelities.min():.6f}", refresh=False
            )
        return candidate

    def _judge(self, batch: list[Pulses], point: Point | None) -> Candidate:
        lagrangian, targets, transfer = self.lagrangian, self.task.targets, None
        network = self.task.network.without_loss() if lagrangian.shortest else self.task.network
        if lagrangian.ensemble is not None:
            mean = eqx.filter_jit(type(lagrangian.ensemble).mean_fidelity)
            fidelities = [float(mean(lagrangian.ensemble, batch[0], targets[0], network))]
        elif len(batch) > 1:
            fidelities = [lossy for lossy, _ in replay_many(batch, targets, network)]
        else:
            run = simulate(batch[0], targets[0], network=network)
            fidelities, transfer = [float(run.fidelity)], np.asarray(run.transfer)
        return Candidate(batch, np.array(fidelities), point, transfer)

    def _rank(self, candidate: Candidate) -> tuple[bool, float]:
        if not self.lagrangian.shortest:
            return True, candidate.fidelities.mean()
        worst = candidate.fidelities.min()
        return (True, -candidate.duration) if worst >= self.task.goal else (False, worst)
