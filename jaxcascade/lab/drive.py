"""What a node makes of its drive, and the drive that gives it a wanted coupling.

A drive y gives the share curve(|y|) y/|y| of the full coupling, and shifts the node by stark |y|².
In a frame that follows the shift, the node is at rest and its coupling gains the factor exp(iθ),
with θ = stark ∫ |y|² dt. That frame is the lab's when A is prepared and when B is read, if θ
counts from the start for an emitter and from the end for an absorber. So it keeps G_BA.
"""

import numpy as np
from jaxtyping import Complex, Float

from . import curves
from .device import Device, curves_of, require_below_nyquist
from .line import Line

_PASSES = 4  # at full scale the chirp and the undone filter depend on each other, though weakly


def felt(
    samples: Complex[np.ndarray, "samples nodes"],
    device: Device,
    line: Line,
    times: Float[np.ndarray, "k"],
) -> Complex[np.ndarray, "k nodes"]:
    """Shares of the full couplings in the nodes' frames, at `times` after each one's arrival."""
    modes, columns = samples.shape[1] // 2, []
    arrivals, shifts = device.per_node("arrival_ns", modes), stark_rates(device, modes)
    for node, curve in enumerate(curves_of(device, modes)):
        coupling = line.drive(samples[:, node], times + arrivals[node])
        if curve:
            coupling = curves.coupling_of(curve, coupling)
        if shifts[node]:
            turned = shifts[node] * line.energy(samples[:, node], times + arrivals[node])
            coupling = coupling * np.exp(1j * (turned - turned[0 if node < modes else -1]))
        columns.append(coupling)
    return np.column_stack(columns)


def corrected(
    shares: Complex[np.ndarray, "samples nodes"], device: Device, line: Line, undo_lowpass: bool
) -> Complex[np.ndarray, "samples nodes"]:
    """The samples under which the nodes feel these `shares` of their full couplings."""
    modes = shares.shape[1] // 2
    pairs = zip(curves_of(device, modes), shares.T, strict=True)
    wanted = np.column_stack([curves.drive_for(curve, x) if curve else x for curve, x in pairs])
    shifts = stark_rates(device, modes)
    first = np.floor(device.per_node("arrival_ns", modes) / line.period + 1e-9)

    def turned(samples: np.ndarray, line: Line, times: np.ndarray) -> np.ndarray:
        return shifts * np.column_stack([line.energy(column, times) for column in samples.T])

    # A filter that stays delays the amplitude and the chirp alike, so the chirp ignores it.
    middles = (np.arange(len(wanted)) + 0.5) * line.period
    samples = wanted * np.exp(-1j * turned(wanted, line._replace(time_constant=0), middles))
    if undo_lowpass:
        samples = line.undone(samples, first)
        for _ in range(_PASSES if shifts.any() else 0):
            samples = line.undone(wanted * np.exp(-1j * turned(samples, line, middles)), first)
    at_rest = np.array([len(wanted) * line.period + 20 * line.time_constant])
    return samples * np.exp(1j * turned(samples, line, at_rest) * np.repeat([0, 1], modes))


def stark_rates(device: Device, modes: int) -> Float[np.ndarray, "nodes"]:
    """The shifts at full drive, in radians per ns."""
    if device.stark_mhz is None:
        return np.zeros(2 * modes)
    shifts = device.per_node("stark_mhz", modes)
    require_below_nyquist("a Stark shift", shifts, device)
    return 2e-3 * np.pi * shifts
