"""Logistic emitters that suit buffers and a mirror: their heights, carriers and time scales."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..errors import InputError
from ..model.blocks import dense_generator
from ..model.network import Network

WEAKEST_PORT = 0.03  # of |cos φ|; below it a protocol would take thousands of times as long


class Emission(NamedTuple):
    """How the emitters end up once they have risen."""

    heights: Float[np.ndarray, "modes"]
    carriers: Float[np.ndarray, "modes"]
    ringing: float  # the time that the blocks add to the tail, for each factor e of energy
    delay: float  # and once, on the way through the buffers


def emission(network: Network, profile: Float[np.ndarray, "modes"], tau: float) -> Emission:
    """For emitters whose heights are in the ratios of `profile`, which is at most 1."""
    modes = len(profile)
    widths = _widths(network)
    # A stronger drive would only swap the photon back and forth with a narrow buffer.
    heights = np.minimum(np.asarray(network.max_coupling, float), np.sqrt(widths))[:modes]
    carriers = np.zeros(modes)
    if network.mirror is not None:
        ports = _ports(network)
        # A slower rise comes with weaker emitters and so with a narrower band of carriers.
        rate = min((heights * ports).min() ** 2, 2 / tau)
        heights = math.sqrt(rate) / ports
        carriers = _carriers(network, heights * profile, rate)
    ringing = 1 / _slowest_decay(network, heights * profile, carriers) + 2 / widths[modes:].min()
    return Emission(heights, carriers, ringing, (4 / widths).sum())


def rise_time(network: Network) -> float:
    """The τ to start from.

    No photon that rises faster can enter the narrowest buffer. Before a mirror all N photons leave
    at once, and the absorbers can follow the beats of their carriers only if they leave slowly.
    """
    crowding = 0 if network.mirror is None else len(network.mirror) / 4
    return max(1.0, float(1 / _widths(network).min()), crowding)


def sample_spacing(network: Network) -> float:
    """Relative to that for the paper's nodes."""
    widest = _widths(network).max()
    if network.buffer is not None and network.mirror is not None:
        return max(1 / widest, min(1, 4 / math.sqrt(widest)))  # the light beats at the swap rate
    return max(1.0, 1 / widest)


def buffer_frequency(network: Network) -> float:
    """The frequency of light that suits the buffers best: their mean detuning."""
    detunings = network.buffer_detunings
    return 0.0 if detunings is None else float(np.asarray(detunings, float).mean())


def in_frame(network: Network, frequency: float) -> Network:
    """The network in a frame that turns at this frequency. That changes only the phase of G."""
    own = {name: getattr(network, name) for name in ("detunings", "buffer_detunings")}
    return network.replace(
        **{name: np.asarray(x, float) - frequency for name, x in own.items() if x is not None}
    )


def _carriers(network: Network, couplings: np.ndarray, rate: float) -> Float[np.ndarray, "modes"]:
    """Emitters in fixed ratios leave N − 1 modes dark. On different carriers, all modes decay.

    These are the closest carriers that do nearly as well as any.
    """
    comb = np.arange(len(couplings)) - (len(couplings) - 1) / 2
    combs = rate * np.geomspace(0.05, 4, 20)[:, None] * comb
    decays = np.array([_slowest_decay(network, couplings, carriers) for carriers in combs])
    return combs[np.argmax(decays >= 0.7 * decays.max())]


def _slowest_decay(network: Network, couplings: np.ndarray, carriers: np.ndarray) -> float:
    """The energy decay rate of the longest-lived mode of register A."""
    modes = len(couplings)
    on_carriers = network.replace(detunings=np.pad(carriers, (0, modes)))
    generator = dense_generator(on_carriers, np.pad(couplings, (0, modes)))
    own = np.arange(len(generator)).reshape(-1, 2 * modes)[:, :modes]
    # Block by block, since equal blocks in a row give eigenvalues that rounding scatters widely.
    members = own.T if network.mirror is None else own.reshape(1, -1)
    blocks = generator[members[:, :, None], members[:, None]]
    return max(2 * np.linalg.eigvals(blocks).real.min(), 1e-12)


def _widths(network: Network) -> Float[np.ndarray, "nodes"]:
    if network.buffer is None:
        return np.full(len(network.decay), np.inf)
    return np.asarray(network.buffer, float)


def _ports(network: Network) -> Float[np.ndarray, "modes"]:
    ports = np.abs(np.cos(np.asarray(network.mirror, float)))
    if ports.min() < WEAKEST_PORT:
        raise InputError(
            f"A{ports.argmin() + 1} sits at a node of the standing wave, where it hardly emits: "
            f"|cos φ| is {ports.min():.2g}, and design needs {WEAKEST_PORT} or more"
        )
    return ports
