"""Pulses together with what they are for."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float

from .. import checks
from ..errors import InputError
from .network import Network, NetworkLike, as_network, node_names
from .pulses import Pulses
from .target import as_target


class Report(eqx.Module):
    """How `design` or `optimize` fared.

    Attributes:
        fidelity: of the delivered samples on the protocol's network, replayed by diffrax.
        lossless_fidelity: the same with the losses switched off.
        parameters: what was chosen, such as `delta`, `tau` and `center`.
        history: for `optimize`, columns of equal length: `step`, `duration`, `fidelity`.
        validation: for a robust result, its mean fidelity on realisations that it was not trained
            on (`mean`, `stderr`), and that of the plain result (`plain_mean`, `plain_stderr`).
        emitters: for an `EmitterFamily`, the trained module. It is not saved to files.
        shortfall: why the goal was missed; empty if it was met.
    """

    fidelity: float
    lossless_fidelity: float
    parameters: dict[str, float] = eqx.field(default_factory=dict)
    history: dict[str, Any] = eqx.field(default_factory=dict)
    validation: dict[str, float] = eqx.field(default_factory=dict)
    emitters: Any = None
    shortfall: str = eqx.field(static=True, default="")

    @property
    def reached(self) -> bool:
        return not self.shortfall


class Protocol(eqx.Module):
    """Pulses, their target and the network they were made for.

    The protocol runs from its first sample to its last. `report` is set by `design` and
    `optimize`, and is `None` otherwise.
    """

    pulses: Pulses
    target: Complex[Array, "modes modes"] | None
    network: Network
    report: Report | None

    def __init__(
        self,
        pulses: Pulses,
        target: Any = None,
        network: NetworkLike = None,
        report: Report | None = None,
    ) -> None:
        checks.instance("pulses", pulses, Pulses)
        self.pulses = pulses
        self.target = None if target is None else checks.as_array(as_target(target), complex)
        self.network = as_network(network, pulses.modes)
        self.report = report
        if self.target is not None and self.target.shape != (pulses.modes,) * 2:
            size = "×".join(map(str, self.target.shape))
            raise InputError(f"the target is {size}, but the pulses are for N = {pulses.modes}")

    @property
    def modes(self) -> int:
        return self.pulses.modes

    @property
    def duration(self) -> Float[Array, ""]:
        return self.pulses.duration

    @property
    def fidelity(self) -> float:
        """The fidelity in the report: that of the delivered samples on the network."""
        if self.report is None:
            raise AttributeError("this protocol has no report; use simulate(protocol).fidelity")
        return self.report.fidelity

    def __repr__(self) -> str:
        if checks.is_traced(self):
            return f"Protocol(modes={self.modes}, traced)"
        facts = (
            f"modes={self.modes}, duration={self.duration:.4g}, samples={len(self.pulses.times)}"
        )
        if self.report is not None:
            facts += f", fidelity={self.report.fidelity:.7f}"
            if not self.network.is_lossless:
                facts += f", lossless_fidelity={self.report.lossless_fidelity:.7f}"
            if self.report.shortfall:
                facts += f", shortfall={self.report.shortfall!r}"
        return f"Protocol({facts})"


def as_protocol(
    source: Protocol | Pulses, target: Any = None, network: NetworkLike = None
) -> Protocol:
    """A protocol from a protocol or bare pulses, with its target or network replaced if given."""
    checks.instance("the protocol", source, Protocol, Pulses)
    if isinstance(source, Pulses):
        return Protocol(source, target, network)
    if target is None and network is None:
        return source
    return Protocol(
        source.pulses,
        source.target if target is None else target,
        source.network if network is None else network,
    )


def overdriven(pulses: Pulses, network: Network) -> str:
    """Which node the pulses drive past the network's bound; empty if none."""
    peaks = np.abs(np.asarray(pulses.couplings)).max(axis=0) / np.asarray(network.max_coupling)
    if peaks.max() <= 1 + 1e-6:
        return ""
    name = node_names(pulses.modes)[peaks.argmax()]
    return f"{name} would need {peaks.max():.3g} times its full coupling"


def required(target: Array | None) -> Complex[Array, "modes modes"]:
    if target is None:
        raise InputError("a fidelity needs a target, and these pulses have none: pass one")
    return target
