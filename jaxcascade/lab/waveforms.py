"""The verb `export`: pulses as an instrument plays them, and what that does to the fidelity."""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float

from .. import checks, limits
from ..dynamics.simulate import replay, simulate
from ..errors import InputError, notify
from ..model.network import Network
from ..model.protocol import Protocol, as_protocol, overdriven
from ..model.pulses import Pulses, on_host, resample
from .device import Device

_SETTLING = 10  # time constants, after which the filter's output counts as settled
_INSIDE = 1 - 4 * np.finfo(float).eps  # a modulus that no way of working it out can take past 1


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Waveforms:
    """Samples for a waveform generator, all channels on one clock.

    Attributes:
        iq: I + iQ for each sample and node, where 1 is that node's full coupling. Each sample is
            held for one period. Flight times and propagation phases are built in. It may be
            edited in place; `fidelity` is always that of the samples as they stand.
        device: the hardware.
        duration_ns: of the protocol at each node.
        target: the unitary, if it is known.
        bits: the depth to which `export` rounded I and Q, if it did.
        lowpass_mhz: the 3 dB point of a first-order filter between generator and coupler. It is
            part of the replay, and is not applied to `iq`.
    """

    iq: Complex[np.ndarray, "samples nodes"]
    device: Device
    duration_ns: float
    target: Complex[np.ndarray, "modes modes"] | None = None
    bits: int | None = None
    lowpass_mhz: float | None = None

    def __post_init__(self) -> None:
        for name in ("duration_ns", "bits", "lowpass_mhz"):
            value = checks.real(name, getattr(self, name))
            object.__setattr__(self, name, checks.plain(value))

    @property
    def modes(self) -> int:
        return self.iq.shape[1] // 2

    @property
    def times_ns(self) -> Float[np.ndarray, "samples"]:
        """When each sample starts."""
        return np.arange(len(self.iq)) / self.device.sample_rate_gsps

    @property
    def fidelity(self) -> float:
        """The fidelity of what is played, on the device with its losses."""
        data = checks.fingerprint(self.iq, self.target, checks.double_precision())
        replayed = vars(self).get("_replayed")
        if replayed is None or replayed[0] != data:
            replayed = vars(self)["_replayed"] = data, float(simulate(self.played()).fidelity)
        return replayed[1]

    def played(self) -> Protocol:
        """The couplings that the nodes feel, with flight times and propagation phases undone."""
        device, modes = self.device, self.modes
        network, arrivals = device.network(modes), device.per_node("arrival_ns", modes)
        times = self._breakpoints(arrivals)
        felt = np.column_stack([self._felt(k, times + arrivals[k]) for k in range(2 * modes)])
        # The last samples and the filter outlast the protocol a little. The modes' own phases are
        # still counted from its start and to its end.
        unit = device.ns(1)
        overhang = np.repeat([times[0], times[-1] - self.duration_ns], modes) / unit
        phases = device.propagation_phases(modes) + np.asarray(network.detunings) * overhang
        couplings = felt * np.asarray(network.max_coupling, float) * np.exp(1j * phases)
        return Protocol(Pulses(times / unit, couplings), self.target, network)

    def __repr__(self) -> str:
        rate = self.device.sample_rate_gsps
        return f"Waveforms(modes={self.modes}, samples={len(self.iq)} at {rate:g} GS/s)"

    @property
    def _time_constant(self) -> float:
        return 0.0 if self.lowpass_mhz is None else 1e3 / (2 * np.pi * self.lowpass_mhz)

    def _breakpoints(self, arrivals: Float[np.ndarray, "nodes"]) -> Float[np.ndarray, "k"]:
        """Times at the first node between which every felt coupling is as good as linear."""
        period, constant = 1 / self.device.sample_rate_gsps, self._time_constant
        span = self.duration_ns + 2 * period + _SETTLING * constant
        # A jump becomes a ramp centred on it, too short to matter yet wide enough to store.
        ramp = max(1e-5 * period, 8 * span * np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)
        offsets = np.unique(np.round(-arrivals % period / ramp) * ramp % period)
        within = np.array([-ramp, ramp])
        if constant > ramp:
            curved = min(period, _SETTLING * constant)
            within = np.linspace(0, curved, math.ceil(8 * curved / constant) + 1)
        size = span / period * len(offsets) * len(within) * len(arrivals)
        limits.require("values to replay", size, limits.PULSE_VALUES)
        edges = offsets + period * np.arange(-1, span / period)[:, None]
        times = np.unique(np.round((edges[..., None] + within) / ramp * 2)) * ramp / 2
        first = np.min(np.floor(arrivals / period + 1e-9) * period - arrivals)
        last = np.max(np.ceil((arrivals + self.duration_ns) / period - 1e-9) * period - arrivals)
        return times[(times > first - 2 * ramp) & (times < last + _SETTLING * constant + 2 * ramp)]

    def _felt(self, node: int, t: Float[np.ndarray, "k"]) -> Complex[np.ndarray, "k"]:
        """One channel at the coupler: held samples, through the filter if there is one."""
        period, constant = 1 / self.device.sample_rate_gsps, self._time_constant
        held = np.r_[0, self.iq[:, node], 0]
        k = np.clip(np.floor(t / period).astype(int) + 1, 0, len(held) - 1)
        if not constant:
            return held[k]
        from scipy.signal import lfilter  # slow to import

        keep = math.exp(-period / constant)
        at_edges = lfilter([0, 1 - keep], [1, -keep], held)
        since = np.maximum(t - (k - 1) * period, 0)
        return held[k] + (at_edges[k] - held[k]) * np.exp(-since / constant)


def export(
    protocol: Protocol | Pulses,
    device: Device,
    *,
    bits: int | None = None,
    lowpass_mhz: float | None = None,
) -> Waveforms:
    """I and Q for each coupler at the device's sample rate; write them with `save_waveforms`.

    Node μ plays g_μ(t − x_μ/v) exp(−iω0 x_μ/v), divided by its full coupling. Each sample is the
    mean of that over its period. A `Notice` says if what is played falls short of the design.

    Args:
        protocol: designed for this device.
        device: the hardware.
        bits: round I and Q to this depth, sign included.
        lowpass_mhz: replay through a first-order low-pass filter with this 3 dB point.
    """
    checks.instance("device", device, Device)
    protocol = as_protocol(protocol)
    modes, network = protocol.modes, device.network(protocol.modes)
    bits = None if bits is None else checks.whole("bits", bits, 2, 32)
    lowpass_mhz = as_cutoff(lowpass_mhz)
    scaled = on_host(protocol.pulses)[1] / np.asarray(network.max_coupling, float)
    if excess := overdriven(protocol.pulses, network):
        raise InputError(f"{excess}; design the pulses for this device")
    _mention_differences(network, protocol.network)
    arrivals = device.per_node("arrival_ns", modes)
    if np.ptp(arrivals) and device.frequency_ghz is None and device.propagation_phase_rad is None:
        notify("the device gives no frequency_ghz or propagation_phase_rad: taking the phases as 0")

    times = _elapsed_ns(protocol.pulses, device, arrivals.max())
    count = (times[-1] + arrivals.max()) * device.sample_rate_gsps
    limits.require("waveform values (samples × nodes)", count * 2 * modes, limits.PULSE_VALUES)
    edges = np.arange(math.ceil(count * (1 - 1e-12)) + 1) / device.sample_rate_gsps
    means = [_means(times + arrivals[k], scaled[:, [k]], edges) for k in range(2 * modes)]
    iq = _in_range(np.column_stack(means) * np.exp(-1j * device.propagation_phases(modes)))
    iq = iq if bits is None else _rounded(iq, bits)
    target = None if protocol.target is None else np.array(protocol.target, complex)
    waveforms = Waveforms(iq, device, float(times[-1]), target, bits, lowpass_mhz)

    if target is not None:
        design = replay(protocol.pulses, target, network)
        # Worth a word once it adds a tenth to the error that the design has of its own.
        slack = max(0.1 * (1 - design.lossless_fidelity), 1e-6) * design.fidelity
        if waveforms.fidelity < design.fidelity - slack:
            notify(
                f"the waveforms as played reach F = {waveforms.fidelity:.6f}, short of the "
                f"design's {design.fidelity:.6f}; a higher sample rate, depth or cutoff would help"
            )
    return waveforms


def _mention_differences(device: Network, made_for: Network) -> None:
    for what, names in (
        ("detunings", ["detunings"]),
        ("buffers", ["buffer", "buffer_detunings"]),
        ("mirror phases", ["mirror"]),
    ):
        one, other = (
            np.ravel(jax.tree.leaves([getattr(network, name) for name in names]))
            for network in (device, made_for)
        )
        if other.size and not one.size:
            notify(f"the device has no {what}, but the pulses were made for them")
        elif one.shape != other.shape or not np.allclose(one, other, rtol=1e-5, atol=1e-9):
            notify(f"the device's {what} are not those that the pulses were made for")


def as_cutoff(lowpass_mhz: float | None) -> float | None:
    return None if lowpass_mhz is None else checks.number("lowpass_mhz", lowpass_mhz, 1e-6, 1e6)


def _elapsed_ns(pulses: Pulses, device: Device, latest: float) -> Float[np.ndarray, "k"]:
    """The times from the start. Rounding alone must not add a sample after the `latest` arrival."""
    stored, rate = np.asarray(pulses.times), device.sample_rate_gsps
    times = (stored.astype(float) - float(stored[0])) * device.ns(1)
    whole = round((times[-1] + latest) * rate) / rate - latest
    rounding = 2 * float(np.spacing(np.abs(stored).max())) * device.ns(1)
    if 1e-13 * whole < abs(times[-1] - whole) <= min(rounding, 0.01 * whole):
        return times / times[-1] * whole
    return times


def _means(times: np.ndarray, values: Complex[np.ndarray, "k 1"], edges: np.ndarray) -> np.ndarray:
    """The exact mean of a piecewise-linear pulse between each two edges."""
    grid = np.union1d(times, np.clip(edges, times[0], times[-1]))
    heights = resample(times, values, grid)[:, 0]
    area = np.r_[0, np.cumsum(np.diff(grid) * (heights[1:] + heights[:-1]) / 2)]
    return np.diff(np.interp(edges, grid, area)) / np.diff(edges)


def _may_overshoot(iq: Complex[np.ndarray, "k nodes"]) -> Bool[np.ndarray, "k nodes"]:
    """On the I or the Q axis the modulus is exact, so only there is full scale itself safe."""
    return np.abs(iq) > np.where((iq.real == 0) | (iq.imag == 0), 1, _INSIDE)


def _in_range(iq: Complex[np.ndarray, "k nodes"]) -> Complex[np.ndarray, "k nodes"]:
    modulus = np.maximum(np.abs(iq), 1)
    iq = iq.real / modulus + 1j * (iq.imag / modulus)
    return np.where(_may_overshoot(iq), iq * _INSIDE**2, iq)


def _rounded(iq: Complex[np.ndarray, "k nodes"], bits: int) -> Complex[np.ndarray, "k nodes"]:
    """To the nearest level, or towards zero where the nearest would pass the full coupling."""
    levels = 2 ** (bits - 1) - 1
    nearest, inward = (
        to_level(iq.real * levels) / levels + 1j * (to_level(iq.imag * levels) / levels)
        for to_level in (np.round, np.trunc)
    )
    return np.where(_may_overshoot(nearest), inward, nearest)
