"""What a search is given, and what it needs from a way of parametrising pulses."""

import abc
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float, PyTree

from ..dynamics.green import transfer_matrix
from ..dynamics.methods import Wavefront
from ..model.fidelity import fidelity
from ..model.network import Network
from ..model.protocol import Protocol
from ..model.pulses import Pulses


@dataclass(frozen=True)
class Task:
    """A checked request."""

    targets: Complex[np.ndarray, "batch modes modes"]
    network: Network
    goal: float  # the fidelity to reach, or else the one that grids are made fine enough for
    duration: float | None  # None leaves it free
    start: Protocol | None
    seed: int
    counts_losses: bool

    @property
    def modes(self) -> int:
        return self.targets.shape[-1]

    @property
    def step(self) -> float:
        """An integration step that leaves the fast integrator's error well under 1 − goal."""
        return 0.45 * min(1, (100 * (1 - self.goal)) ** 0.2)


class Point(NamedTuple):
    """What the optimiser moves."""

    shape: PyTree
    log_duration: Float[Array, ""]


class Ansatz(eqx.Module):
    """A map from real parameters to pulses."""

    substeps: int = eqx.field(static=True, kw_only=True)  # of the wavefront, between samples

    @abc.abstractmethod
    def pulses(self, shape: PyTree, duration: Array, target: Array) -> Pulses:
        """Differentiable pulses, which may still break the limits a little."""

    @abc.abstractmethod
    def deliver(self, shape: PyTree, duration: float, task: Task) -> list[Pulses]:
        """Pulses for each target that keep every limit exactly."""

    def fidelity(
        self, shape: PyTree, duration: Array, target: Array, network: Network
    ) -> Float[Array, ""]:
        pulses, method = self.pulses(shape, duration, target), Wavefront(substeps=self.substeps)
        return fidelity(transfer_matrix(pulses, network, method=method), target)

    def excess(self, shape: PyTree, duration: Array) -> Float[Array, "limits"] | None:
        """By how much each limit is broken, as a share of it; negative where it is kept."""
        return None

    def seen_network(self, network: Network) -> Network:
        """The network in the frame of `pulses`."""
        return network

    def describe(self, shape: PyTree) -> dict[str, Any]:
        """Fields for the `Report`."""
        return {}
