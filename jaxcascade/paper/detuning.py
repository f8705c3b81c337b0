"""The supplement's detuned Hadamard, beside the resonant one."""

import matplotlib.pyplot as plt
import numpy as np

import jaxcascade as jc

from .common import Drawn, timeline, title


def draw(quick: bool, progress: bool) -> Drawn:
    cases = {"detuned": np.random.default_rng(0).uniform(-0.5, 0.5, 8), "resonant": np.zeros(8)}
    figure, axes = plt.subplots(2, 1, figsize=(9, 7), layout="constrained")
    rows = []
    for ax, letter, (name, detunings) in zip(axes, "ab", cases.items(), strict=True):
        # As in the paper, the emitters stay real and only the absorbers adapt.
        network = jc.Network(detunings=detunings)
        protocol = jc.design(
            jc.unitaries.hadamard(4), 0.999, network=network, rotate_emitters=False
        )
        run = jc.simulate(protocol, times=600)
        jc.plot.pulses(run, ax)
        summary = f"$T$ = {protocol.duration:.1f}, $F$ = {protocol.fidelity:.4f}"
        listed = ", ".join(f"{d:.2f}".replace("-", "−") for d in detunings)
        spread = rf", $\Delta$ = {listed}" if detunings.any() else ""
        title(ax, f"({letter}) {name}: {summary}{spread}", legend=True)
        labels = {f"detuning_{node}": float(d) for node, d in enumerate(detunings, 1)}
        rows += timeline(run, case=name, **labels)
    return figure, rows
