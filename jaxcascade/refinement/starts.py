"""Dark-state solutions for the free-form search to start from."""

import warnings

import numpy as np
from jaxtyping import Complex, Float

from ..errors import Notice
from ..model.protocol import Protocol
from ..model.pulses import on_host
from ..synthesis.dark_state import dark_state
from ..synthesis.design import design
from .task import Task


def chirped_start(
    task: Task, bounds: Float[np.ndarray, "nodes"], duration: float, max_slew: float, real: bool
) -> tuple[Float[np.ndarray, "k"], Complex[np.ndarray, "k nodes"]]:
    """Emitters on carriers spread over a little more than the band of the slew limit.

    Photons on different carriers pass each other's nodes, so all N can travel at once. That is
    where free-form pulses gain on the logistic ones, and a gradient alone would not find it.
    """
    modes, random = task.modes, np.random.default_rng(task.seed)
    detunings = np.asarray(task.network.detunings, float)
    times = np.linspace(0, duration, 512)
    band = min(1.5 * max_slew / bounds[:modes].mean(), 1.2 * modes)
    offsets = (np.arange(modes) + 0.5 + random.uniform(-0.1, 0.1, modes)) / modes
    rise = (1 + np.exp(3 - 20 * times / duration))[:, None] ** -0.5 * bounds[:modes]
    if real:
        carriers = np.cos(band * offsets * times[:, None] + random.uniform(0, 2 * np.pi, modes))
    else:
        carriers = np.exp(1j * band * (2 * offsets - 1) * times[:, None])
    # Into the nodes' own frames and back, as far as the detunings differ from their mean.
    spread = 0 * detunings if real else detunings - detunings.mean()
    frames = np.exp(1j * spread * times[:, None])
    emitters = rise * carriers * frames[:, :modes]
    pulses = dark_state(times, emitters, task.targets[0], floor=1e-2, max_coupling=bounds)
    ending = np.exp(1j * detunings * duration * np.repeat([0, not real], modes))
    return times, on_host(pulses)[1] / frames * ending


def plain_start(task: Task, bounds: Float[np.ndarray, "nodes"]) -> Protocol:
    """Nearly identical logistic emitters: close to the best of that family, yet off δ = 0."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Notice)  # a start need not reach the goal
        return design(
            task.targets[0],
            task.goal,
            network=task.network.replace(max_coupling=bounds),
            delta=0.25 / task.modes,
            duration=task.duration,
        )
