"""The hardware around the pulses."""

import math
import typing
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError

_PER_NODE = ("detunings", "decay", "max_coupling")


class Network(eqx.Module):
    """Detunings, losses and coupling bounds of the 2N nodes, in units of γ_max.

    The Green's function obeys ∂G/∂t = −M G, with Θ(0) = 1/2, σ = 1 from A to B, else 0, and

        M_μν = (iΔ_μ + γ_μ/2) δ_μν + g_μ g*_ν (1 − p_circ)^(μ−ν) (1 − p_ch)^(σ/2) Θ(μ − ν).

    Args:
        detunings: Δ, one value or one per node, in the order A1…AN, B1…BN.
        decay: γ, the energy decay rate, one value or one per node.
        channel_loss: p_ch, the probability of losing a photon between the registers.
        circulator_loss: p_circ, the probability of losing it in one pass of a circulator.
        max_coupling: the bound on |g| that `design` and `optimize` keep, one value or one per node.

    >>> Network(decay=1e-3, channel_loss=0.02).is_lossless
    False
    """

    detunings: Float[Array, "*nodes"]
    decay: Float[Array, "*nodes"]
    channel_loss: Float[Array, ""]
    circulator_loss: Float[Array, ""]
    max_coupling: Float[Array, "*nodes"]

    def __init__(
        self,
        *,
        detunings: ArrayLike = 0.0,
        decay: ArrayLike = 0.0,
        channel_loss: ArrayLike = 0.0,
        circulator_loss: ArrayLike = 0.0,
        max_coupling: ArrayLike = 1.0,
    ) -> None:
        self.detunings = checks.as_array(checks.scaled("a detuning", detunings))
        self.decay = checks.as_array(checks.scaled("decay", decay, low=0))
        self.channel_loss = checks.as_array(checks.within("channel_loss", channel_loss, 0, 1))
        self.circulator_loss = checks.as_array(
            checks.within("circulator_loss", circulator_loss, 0, 1)
        )
        self.max_coupling = checks.as_array(checks.within("max_coupling", max_coupling, 0.01, 1))
        if self.channel_loss.ndim or self.circulator_loss.ndim:
            raise InputError("channel_loss and circulator_loss are one number each")

    def replace(self, **changes: ArrayLike) -> "Network":
        """A copy with some fields changed."""
        return Network(**(vars(self) | changes))

    def for_modes(self, modes: int) -> "Network":
        """The same network with every per-node field spelled out for 2 × `modes` nodes."""
        return self.replace(
            **{name: per_node(name, getattr(self, name), modes) for name in _PER_NODE}
        )

    def without_loss(self) -> "Network":
        """The same detunings and bounds, with no decay, channel or circulator loss."""
        return self.replace(decay=np.zeros(self.decay.shape), channel_loss=0, circulator_loss=0)

    @property
    def is_lossless(self) -> bool:
        losses = (self.decay, self.channel_loss, self.circulator_loss)
        return not any(np.asarray(loss).any() for loss in losses)

    def __repr__(self) -> str:
        fields = (
            f"{name}={value if checks.is_traced(value) else _compact(value)}"
            for name, value in vars(self).items()
        )
        return f"Network({', '.join(fields)})"


def _compact(value: Array) -> str:
    entries = [f"{entry:.6g}" for entry in np.ravel(value)]
    return entries[0] if len(set(entries)) == 1 else f"[{', '.join(entries)}]"


class Hardware(typing.Protocol):
    """What can stand in for a `Network`, as a `Device` does."""

    def network(self, modes: int) -> Network: ...


NetworkLike = Network | Hardware | None


def as_network(network: Any, modes: int) -> Network:
    """A `NetworkLike` spelled out per node; the ideal network for `None`."""
    network = Network() if network is None else network
    if callable(getattr(network, "network", None)):
        network = network.network(modes)
    checks.instance("network", network, Network)
    return network.for_modes(modes)


def per_node(name: str, value: Array | np.ndarray, modes: int) -> Float[np.ndarray, "nodes"]:
    """One value for each of the 2N nodes, from one value or 2N."""
    if value.shape not in ((), (1,), (2 * modes,)):
        came = math.prod(value.shape) if value.ndim == 1 else f"shape {value.shape}"
        raise InputError(
            f"{name} needs one value or {2 * modes}, one per node for N = {modes}; got {came}"
        )
    return (jnp if checks.is_traced(value) else np).broadcast_to(value, (2 * modes,))


def transmission(network: Network, modes: int) -> Float[Array, "nodes nodes"]:
    """The amplitude that survives circulators and channel from node ν to node μ ≥ ν.

    These losses turn M into D M D⁻¹ with a diagonal D. So the integrators leave them out, and
    their Green's function is multiplied by this matrix, entry by entry.
    """
    node = np.arange(2 * modes)
    passes = jnp.cumprod(jnp.where(node > 0, 1 - network.circulator_loss, 1.0))
    crosses = (node[:, None] >= modes) & (node < modes)
    channel = jnp.where(crosses, amplitude_after(network.channel_loss), 1.0)
    return jnp.tril(passes[np.abs(node[:, None] - node)] * channel)


@jax.custom_jvp
def amplitude_after(loss: Float[Array, ""]) -> Float[Array, ""]:
    """√(1 − p), the amplitude that survives a loss p.

    At p = 1 its slope is infinite, and the chain rule would give 0 × ∞ for a probability, which is
    linear in p. So derivatives there are those at one rounding error below 1.
    """
    return jnp.sqrt(1 - loss)


@amplitude_after.defjvp
def _amplitude_and_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    kept = 1 - primals[0]
    # A power of four has an exact root, so the large terms of a second derivative cancel exactly.
    rounding = 4.0 ** -math.ceil(jnp.finfo(kept.dtype).nmant / 2)
    amplitude = jnp.sqrt(kept + jnp.where(kept == 0, rounding, 0))
    return amplitude, tangents[0] * (-0.5 / amplitude)


def node_names(modes: int) -> list[str]:
    return [f"{register}{j}" for register in "AB" for j in range(1, modes + 1)]
