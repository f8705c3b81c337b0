"""Frames, grids and starts for free-form pulses."""

import math
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from .. import checks, limits
from ..dynamics.grids import pace_of_blocks, roomy
from ..errors import InputError, notify
from ..model.network import Network
from ..model.pulses import Pulses, on_host, resample
from ..synthesis.block_emitters import WEAKEST_PORT, buffer_frequency, in_frame
from ..synthesis.design import design_a_start
from .ansatz import Point, Start
from .envelopes import Envelopes, Limits, Times, carrier_waves, off_carriers, on_carriers
from .request import Request
from .samples import AbsorberSamples, Samples

if TYPE_CHECKING:
    from .freeform import Freeform


class Layout:
    """The choices that follow from a `Freeform` and a request.

    Each node's carrier bridges the gap between its own frequency and that of the light on the line.
    Where the carriers count towards the slew, the light lies midway between the nodes. Buffers
    let it in only near their own frequency, so there it takes that.
    """

    def __init__(self, wishes: "Freeform", request: Request) -> None:
        self._wishes, self._request = wishes, request
        self._bounds = np.asarray(
            wishes.bounded(request.network, request.modes).max_coupling, float
        )
        detunings = np.asarray(request.network.detunings, float)
        common = wishes.slew_frame == "common"
        # Real pulses can have no carriers, and a given number of samples leaves no room for them.
        bare = wishes.real or (common and wishes.intervals is not None)
        midway = bare or (common and not wishes.fixed_emitters)
        self._light = midway * (detunings.max() + detunings.min()) / 2
        if request.network.buffer is not None:
            self._light = buffer_frequency(request.network)
        self._gaps = detunings - self._light
        self._carriers = 0 * detunings if bare else self._gaps
        self._unbridged = self._gaps - self._carriers
        self._slew_frame = 0 * detunings if common else detunings
        self._free = slice(request.modes * wishes.fixed_emitters, None)

    @property
    def can_design(self) -> bool:
        """Whether every emitter reaches the line by itself, as those of `design` must."""
        direct, in_all = self._ports()
        return bool((direct == in_all).all())

    def require_emission(self) -> None:
        if (weakest := (ports := self._ports()[1]).min()) < WEAKEST_PORT:
            raise InputError(
                f"A{ports.argmin() + 1} sits at a node of the standing wave, and cannot hand its "
                f"photon to a neighbour nearer the mirror: it couples with {weakest:.2g} of |g|"
            )

    def mention_costly_carriers(self) -> None:
        wishes, needed = self._wishes, (np.abs(self._gaps) * self._bounds).max()
        if wishes.slew_frame == "common" and not wishes.real and needed > wishes.max_slew / 2:
            notify(
                f"at full amplitude, the carriers of the detuned nodes alone take a slew of "
                f"{needed:.3g}, and the limit is {wishes.max_slew:g}, so the protocol gets longer. "
                "If each node has an oscillator of its own, limit only the envelopes with "
                "--slew-frame node, or Freeform(slew_frame='node')"
            )

    def allows(self, pulses: Pulses) -> bool:
        couplings, wishes = on_host(pulses)[1], self._wishes
        return bool(
            wishes.intervals in (None, len(couplings) - 1)
            and self._slews(pulses).max() <= wishes.max_slew
            and (np.abs(couplings) <= self._bounds).all()
            and not (wishes.real and couplings.imag.any())
            and not (wishes.zero_ends and couplings[[0, -1], self._free].any())
        )

    def likely_duration(self, goal: float | None = None) -> float:
        """A fit to optima: the longer of what the amplitudes and what the slew would need alone."""
        wishes, amplitudes = self._wishes, self._amplitudes()
        folds = 0.3 - math.log1p(-(goal or self._request.aim))
        emitting, delay = self._through_blocks(amplitudes)
        emptying = 1.6 * folds / emitting.min() / np.mean(emitting**-2.0) ** -0.5
        crowd = self._request.modes * (1 + wishes.real) * (folds / 4.9) ** 0.5
        crowding = 2.4 * (crowd / wishes.max_slew) ** (2 / 3)
        ramps = wishes.zero_ends * min(amplitudes.min() / wishes.max_slew, crowding / 2)
        return float((emptying**3 + crowding**3) ** (1 / 3) + ramps + delay)

    def stretched(self, pulses: Pulses) -> Pulses:
        return self._stretched(*off_carriers(pulses, self._carriers))

    def stretched_design(self) -> Pulses:
        """The pulses of `design` for ideal nodes, slowed down until they keep every limit."""
        request = self._request
        finest = 1e-9 if checks.double_precision() else 1e-4
        spare = 1 - max(0.7 * (1 - request.aim), finest)  # for ramps and for sampling the carriers
        slowdown = 1.0
        # Stretching keeps G_BA only if the buffers slow down too, so they are designed that fast.
        for _ in range(5):
            designed = design_a_start(request.targets[0], spare, self._ideal_nodes(slowdown))
            times, envelopes = on_host(designed.pulses)
            stretch = slowdown if request.duration is None else request.duration / times[-1]
            pulses = self._stretched(times * stretch, envelopes / stretch**0.5)
            needed = float(pulses.duration) / times[-1]
            if request.network.buffer is None or needed < 1.02 * slowdown:
                break
            slowdown = 1.1 * needed
        return pulses

    def random_start(self, random: np.random.Generator, patience: int = 1) -> Start:
        """The optima look nothing like the paper's pulses, and random ones lead to them as well."""
        request = self._request
        # A high goal is reached from F = 0.99, so that is where the descent begins.
        easier = min(request.aim, 0.99) if request.shortest else None
        duration = request.duration or 1.25 * patience * self.likely_duration(easier)
        ansatz = self._ansatz(request.duration or patience * self.likely_duration(), patience)
        turns = random.normal(size=(2 + int(0.8 * request.modes), 2 * request.modes, 2)) @ [1, 1j]
        knots = np.linspace(0, duration, ansatz.units.shape[1])
        envelopes = resample(np.linspace(0, duration, len(turns)), turns / 2, knots)
        envelopes *= np.minimum(self._amplitudes(), (20 / duration) ** 0.5)
        envelopes *= carrier_waves(knots, self._unbridged)
        return Start(ansatz, self._point(ansatz, knots, envelopes), is_random=True)

    def start_at(self, pulses: Pulses) -> Start:
        request, (times, envelopes) = self._request, off_carriers(pulses, self._carriers)
        if self._wishes.fixed_emitters:
            duration = request.duration or times[-1]
            self._require_keepable(pulses, duration)
            ansatz = self._ansatz(duration, kept=pulses)
        else:
            if request.shortest and not self._unbridged.any():
                # Not for a few steep samples, which the projection mends at less cost.
                slower = self._limits().stretched(times, envelopes)
                if slower[0][-1] < 2 * self.likely_duration():
                    times, envelopes = slower
            duration = request.duration or times[-1]
            times = times * duration / times[-1]
            ansatz = self._ansatz(duration, detail=np.clip(duration / self.likely_duration(), 1, 3))
        knots = np.linspace(0, duration, ansatz.units.shape[1])
        envelopes = resample(times, envelopes[:, self._free], knots)
        return Start(ansatz, self._point(ansatz, knots, envelopes))

    def _ideal_nodes(self, speedup: float) -> Network:
        """Resonant, lossless and at full coupling, with any buffers that much faster."""
        network = in_frame(self._request.network, self._light)
        if network.buffer is None:
            return Network(mirror=network.mirror)
        rates = np.asarray([network.buffer, network.buffer_detunings], float)
        widths, detunings = rates * min(speedup, 0.99 * limits.RATE / np.abs(rates).max())
        return Network(buffer=widths, buffer_detunings=detunings, mirror=network.mirror)

    def _ports(self) -> tuple[Float[np.ndarray, "modes"], Float[np.ndarray, "modes"]]:
        """The share of |g| with which each emitter reaches the line: by itself, and at all.

        Off its antinode, a node can swap its photon with any node that is nearer the mirror.
        """
        phases = self._request.network.mirror
        direct = np.abs(
            np.cos(np.zeros(self._request.modes) if phases is None else np.array(phases))
        )
        return direct, np.maximum(direct, np.maximum.accumulate(direct) / 3)

    def _through_blocks(self, amplitudes: np.ndarray) -> tuple[Float[np.ndarray, "nodes"], float]:
        """The amplitudes of the paper's nodes that would empty as fast, and the buffers' delay."""
        network, modes = self._request.network, self._request.modes
        shares, delay = np.r_[self._ports()[1], np.ones(modes)], 0.0
        if network.buffer is not None:
            widths = np.asarray(network.buffer, float)
            amplitudes, delay = np.minimum(amplitudes, widths**0.5), 1.6 * np.sum(1 / widths)
            if network.mirror is not None:  # only one sum of the emitters' buffers can decay
                shares[:modes] /= modes**0.75
        return amplitudes * shares, delay

    def _limits(self, nodes: slice = slice(None)) -> Limits:
        drift = (self._slew_frame - self._carriers)[nodes]
        return Limits(
            self._bounds[nodes],
            np.asarray(self._wishes.max_slew),
            drift if drift.any() else None,
            np.asarray(self._wishes.zero_ends),
        )

    def _amplitudes(self) -> Float[np.ndarray, "nodes"]:
        """The most that each node can keep up while it follows its carrier."""
        turning = np.abs(self._slew_frame - self._gaps)
        return self._bounds / np.maximum(1, turning * self._bounds / self._wishes.max_slew)

    def _slews(self, pulses: Pulses) -> Float[np.ndarray, "nodes"]:
        times, couplings = on_host(pulses)
        seen = couplings * np.exp(1j * self._slew_frame * times[:, None])
        return (np.abs(np.diff(seen, axis=0)) / np.diff(times)[:, None]).max(axis=0)

    def _stretched(self, times: Times, envelopes: Envelopes) -> Pulses:
        wishes, kept_to = self._wishes, self._limits()
        if wishes.zero_ends and envelopes[[0, -1]].any():
            ramp = np.diff(times).max() / 2
            times = np.r_[0, times + ramp, times[-1] + 2 * ramp]
            envelopes = np.pad(envelopes, [(1, 1), (0, 0)])
        if wishes.intervals is not None and not wishes.fixed_emitters:
            knots = np.linspace(0, times[-1], wishes.intervals + 1)
            times, envelopes = knots, resample(times, envelopes, knots)
        times, envelopes = kept_to.stretched(times, envelopes.real if wishes.real else envelopes)
        return on_carriers(times, envelopes, self._carriers, kept_to, self._request.aim)

    def _intervals(self, duration: float, detail: float) -> int:
        """The shape of the pulses sets the count. By the scaling law their duration does not."""
        wishes, request = self._wishes, self._request
        sharpness = np.clip((wishes.max_slew / self._amplitudes().min() ** 3) ** 0.25, 1, 3)
        count = 22 + 2.2 * request.modes * (1 + wishes.real)
        count *= max((request.nines / 2) ** 1.15, detail, sharpness if request.modes <= 10 else 1)
        beats = 2 * duration * np.abs(self._unbridged).max()
        return wishes.intervals or roomy(2 * max(count, min(beats, 2048))) // 2

    def _ansatz(self, duration: float, detail: float = 1, kept: Pulses | None = None) -> Samples:
        wishes, request, free = self._wishes, self._request, self._free
        intervals = self._intervals(duration, detail if kept is None else 2)
        width = duration / intervals
        # A node that empties within one interval would outrun the integrator.
        ceilings = np.minimum(self._bounds, max(0.5 / width, 48 / duration) ** 0.5)
        peaks = np.minimum(ceilings, 2 * self._amplitudes())
        network = in_frame(request.counted_network, self._light).replace(detunings=self._unbridged)
        of_blocks = np.max(pace_of_blocks(peaks[None], network))
        pace = max(peaks.max() ** 2, np.abs(self._unbridged).max(), of_blocks)
        longest = width if kept is None else min(width, np.diff(on_host(kept)[0]).max())
        substeps = math.ceil(longest * pace / request.step)
        size = intervals * substeps * request.modes**2
        limits.require("values to differentiate", size, limits.STEPS)

        units = np.ones((2, intervals + 1, 1)) * np.minimum(ceilings, self._amplitudes())[free]
        units[1] *= not wishes.real
        units[:, [0, -1]] *= not wishes.zero_ends
        turning = (self._unbridged * np.repeat([0, not wishes.real], request.modes))[free]
        fields = (
            self._limits(free),
            checks.as_array(units),
            ceilings[free],
            np.asarray(duration),
            checks.as_array(turning) if turning.any() else None,
        )
        frame = {
            "carriers": self._carriers,
            "network": network,
            "resonant": not self._unbridged.any(),
            "substeps": substeps,
        }
        if kept is None:
            return Samples(*fields, **frame)  # type: ignore[arg-type]
        times, couplings = on_host(kept)
        return AbsorberSamples(*fields, times - times[0], couplings[:, : request.modes], **frame)  # type: ignore[arg-type]

    def _point(self, ansatz: Samples, knots: Times, envelopes: Envelopes) -> Point:
        if ansatz.turning is not None:
            envelopes = envelopes * np.exp(-1j * np.asarray(ansatz.turning, float) * knots[-1])
        envelopes = ansatz.limits.projected(
            knots, envelopes.real if self._wishes.real else envelopes
        )
        units = np.asarray(ansatz.units, float)
        shape = np.stack([envelopes.real, envelopes.imag]) / np.where(units > 0, units, np.inf)
        return Point.at(checks.as_array(shape), knots[-1])

    def _require_keepable(self, pulses: Pulses, duration: float) -> None:
        modes, end = self._request.modes, float(pulses.duration)
        emitters, slew = on_host(pulses)[1][:, :modes], self._slews(pulses)[:modes].max()
        for broken, what in (
            (slew > self._wishes.max_slew, f"their slew of {slew:.3g} is above max_slew"),
            ((np.abs(emitters) > self._bounds[:modes]).any(), "they exceed the amplitude limit"),
            (self._wishes.real and emitters.imag.any(), "they are not real"),
            (duration > end * (1 + 1e-6), f"they end at {end:.4g}, before the duration"),
        ):
            if broken:
                raise InputError(f"the emitters cannot be kept fixed: {what}")
