"""A chip in lab units."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from .. import checks
from ..errors import InputError
from ..model.network import Network, node_names, per_node

# The range of each key. Beyond it, a value is almost surely in another unit.
_RANGES = {
    "linewidth_mhz": (1e-6, 1e4, "MHz"),
    "t1_us": (1e-3, 1e12, "µs"),
    "t2_us": (1e-4, 1e12, "µs"),
    "detuning_mhz": (-1e4, 1e4, "MHz"),
    "channel_loss": (0, 1, "a probability, not per cent or dB"),
    "circulator_loss": (0, 1, "a probability, not per cent or dB"),
    "sample_rate_gsps": (1e-6, 1e3, "samples per ns"),
    "arrival_ns": (0, 1e9, "ns"),
    "frequency_ghz": (0, 1e6, "GHz"),
    "propagation_phase_rad": (-1e9, 1e9, "radians"),
    "buffer_mhz": (1e-6, 1e5, "MHz"),
    "swap_mhz": (1e-6, 1e4, "MHz"),
    "buffer_detuning_mhz": (-1e4, 1e4, "MHz"),
    "buffer_t1_us": (1e-3, 1e12, "µs"),
    "mirror_rad": (-1e9, 1e9, "radians"),
}
_SINGLE = ("channel_loss", "circulator_loss", "sample_rate_gsps", "frequency_ghz")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Device:
    """Hardware in lab units. Pass it wherever a `Network` is asked for.

    The largest linewidth sets γ_max, and with it the unit of time. A narrower node gets a smaller
    bound on its coupling. Values that belong to a node are one number or one per node.

    Args:
        linewidth_mhz: the node's decay rate into the waveguide at full coupling, divided by 2π.
            With a buffer it is 4λ²/κ at the largest swap rate λ.
        t1_us: the energy decay time; by default the modes do not decay.
        t2_us: the coherence time, at most 2 T1. The modes dephase at the rate 1/T2 − 1/(2 T1).
        detuning_mhz: Δ / 2π.
        channel_loss: the probability of losing a photon between the registers.
        circulator_loss: the probability of losing it in one pass of a circulator.
        sample_rate_gsps: of the waveform generator.
        arrival_ns: the flight time from the first node.
        frequency_ghz: ω0 / 2π, from which the propagation phases ω0 × arrival follow.
        propagation_phase_rad: those phases as measured, in place of `frequency_ghz`.
        buffer_mhz: κ / 2π of the resonator between each mode and the waveguide, if there is one.
        swap_mhz: the largest λ / 2π between mode and buffer, in place of `linewidth_mhz`.
        buffer_detuning_mhz: the buffer's Δ / 2π.
        buffer_t1_us: the time in which it loses energy to anything but the waveguide.
        mirror_rad: puts register A before a mirror, at these phases of the standing wave: one
            number, or one for each of the N nodes of A.

    >>> round(Device(linewidth_mhz=6.2).ns(1.0), 2)
    25.67
    """

    linewidth_mhz: Any = None
    t1_us: Any = None
    t2_us: Any = None
    detuning_mhz: Any = 0.0
    channel_loss: float = 0.0
    circulator_loss: float = 0.0
    sample_rate_gsps: float = 1.0
    arrival_ns: Any = 0.0
    frequency_ghz: float | None = None
    propagation_phase_rad: Any = None
    buffer_mhz: Any = None
    swap_mhz: Any = None
    buffer_detuning_mhz: Any = None
    buffer_t1_us: Any = None
    mirror_rad: Any = None

    def __post_init__(self) -> None:
        sizes = {}
        for key, value in self.as_dict().items():
            low, high, unit = _RANGES[key]
            if key.endswith("_us"):
                value = _capped(value, high)
            try:
                array = checks.within(key, value, low, high)
            except InputError as error:
                raise InputError(f"{error} (the unit is {unit})") from None
            if array.ndim > (key not in _SINGLE) or not array.size:
                allowed = "one number" if key in _SINGLE else "one number, or a list of them"
                raise InputError(f"{key} must be {allowed}")
            if array.size > 1 and key != "mirror_rad":
                sizes[key] = array.size
            object.__setattr__(self, key, tuple(array.tolist()) if array.size > 1 else array.item())
        if len(set(sizes.values())) > 1 or any(size % 2 for size in sizes.values()):
            found = ", ".join(f"{key} has {size}" for key, size in sizes.items())
            raise InputError(f"lists need one value for each of the 2N nodes, but {found}")
        if (np.diff(np.atleast_1d(self.arrival_ns)) < 0).any():
            raise InputError("arrival_ns must not decrease: light passes A1…AN, then B1…BN")
        if self.frequency_ghz is not None and self.propagation_phase_rad is not None:
            raise InputError("give frequency_ghz or propagation_phase_rad, not both")
        self._check_coherence()
        self._check_buffers()
        self._check_mirror(max(sizes.values(), default=0))

    def _check_coherence(self) -> None:
        if self.t1_us is None or self.t2_us is None:
            return
        t1, t2 = np.broadcast_arrays(np.atleast_1d(self.t1_us), self.t2_us)
        for node in np.flatnonzero(t2 > 2 * t1)[:1]:
            where = f" at {node_names(len(t1) // 2)[node]}" if len(t1) > 1 else ""
            raise InputError(
                f"T2 cannot exceed 2 T1, but{where} t2_us is {t2[node]:g} and t1_us is {t1[node]:g}"
            )

    def _check_buffers(self) -> None:
        for key in ("swap_mhz", "buffer_detuning_mhz", "buffer_t1_us"):
            if self.buffer_mhz is None and getattr(self, key) is not None:
                raise InputError(f"{key} needs buffer_mhz, the buffers' decay rate into the line")
        if self.linewidth_mhz is None and self.swap_mhz is None:
            raise InputError("it needs the key linewidth_mhz, or swap_mhz with buffer_mhz")
        if self.linewidth_mhz is not None and self.swap_mhz is not None:
            raise InputError("give linewidth_mhz or swap_mhz, not both")

    def _check_mirror(self, nodes: int) -> None:
        if self.mirror_rad is None or not nodes:
            return
        if np.size(self.mirror_rad) not in (1, nodes // 2):
            raise InputError(
                f"mirror_rad needs one phase for each of the {nodes // 2} nodes of A, "
                f"but has {np.size(self.mirror_rad)}"
            )
        for key in ("arrival_ns", "propagation_phase_rad"):
            if np.ptp(np.atleast_1d(getattr(self, key) or 0)[: nodes // 2]):
                raise InputError(
                    f"before a mirror, {key} must be the same for all nodes of A: "
                    "mirror_rad holds their phases, and the model has no delays between them"
                )

    @property
    def _linewidths(self) -> Float[np.ndarray, "*nodes"]:
        if self.swap_mhz is None:
            return np.asarray(self.linewidth_mhz, float)
        return 4 * np.square(self.swap_mhz) / np.asarray(self.buffer_mhz)

    def as_dict(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if value is not None}

    def ns(self, time: float) -> float:
        """A time in units of 1/γ_max, in nanoseconds."""
        time = checks.real("time", time)
        return float(time) * 1e3 / (2 * math.pi * float(self._linewidths.max()))

    def network(self, modes: int) -> Network:
        """The device in units of γ_max, for N = `modes`."""
        widest, given = self._linewidths.max(), self.as_dict()

        def rate(key: str) -> Any:
            return self.per_node(key, modes) / widest if key in given else None

        def decay(key: str) -> Any:
            return self.ns(1) / (1e3 * self.per_node(key, modes)) if key in given else None

        linewidths = per_node("the device's linewidth_mhz", self._linewidths, modes)
        energy_decay = 0.0 if self.t1_us is None else decay("t1_us")
        return Network(
            detunings=rate("detuning_mhz"),
            decay=energy_decay,
            dephasing=None if self.t2_us is None else decay("t2_us") - energy_decay / 2,
            channel_loss=self.channel_loss,
            circulator_loss=self.circulator_loss,
            max_coupling=np.sqrt(linewidths / widest),
            buffer=rate("buffer_mhz"),
            buffer_detunings=rate("buffer_detuning_mhz"),
            buffer_decay=decay("buffer_t1_us"),
            mirror=self.mirror_rad,
        ).for_modes(modes)

    def per_node(self, key: str, modes: int) -> Float[np.ndarray, "nodes"]:
        return per_node(f"the device's {key}", np.asarray(getattr(self, key), float), modes)

    def propagation_phases(self, modes: int) -> Float[np.ndarray, "nodes"]:
        """ω0 x / v at each node; zeros if the device does not say."""
        if self.propagation_phase_rad is not None:
            return self.per_node("propagation_phase_rad", modes)
        return 2 * np.pi * ((self.frequency_ghz or 0) * self.per_node("arrival_ns", modes) % 1)


def _capped(value: Any, ceiling: float) -> Any:
    """An infinite T1 or T2 is a natural way to say that a node does not decay."""
    if isinstance(value, list | tuple) or np.ndim(value):
        return [_capped(entry, ceiling) for entry in value]
    return ceiling if value == math.inf else value
