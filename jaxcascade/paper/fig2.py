"""Figure 2: the four 2×2 unitaries."""

import matplotlib.pyplot as plt
import numpy as np

import jaxcascade as jc

from .common import Drawn, example, timeline, title


def draw(quick: bool, progress: bool) -> Drawn:
    figure, axes = plt.subplots(3, 2, figsize=(10, 9), layout="constrained")
    targets = {
        "transfer": jc.unitaries.identity(2),
        "swap": jc.unitaries.swap(2),
        "Hadamard": jc.unitaries.hadamard(2),
        "complex": jc.unitaries.beamsplitter(),
    }
    rows = []
    for ax, letter, (name, target) in zip(axes[1:].flat, "cdef", targets.items(), strict=True):
        run = jc.simulate(example(target), times=481)
        jc.plot.pulses(run, ax)
        ax.set_ylim(-1.08, 1.08)
        title(ax, f"({letter}) {name}: $F$ = {run.fidelity:.4f}", legend=True)
        fluxes = [np.abs(run.out_field(mode)) ** 2 for mode in range(2)]
        for row, first, second in zip(timeline(run, unitary=name), *fluxes, strict=True):
            rows.append(row | {"flux_from_A1": float(first), "flux_from_A2": float(second)})
    title(jc.plot.pulses(run, axes[0, 0], register="A"), "(a) emitter pulses", legend=True)
    title(jc.plot.wave_packets(run, axes[0, 1]), "(b) emitted wave packets", legend=True)
    return figure, rows
