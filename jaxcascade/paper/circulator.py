"""The supplement's circulator loss, beside its estimate F = F₀ (1 − p)^2N."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import jaxcascade as jc

from ..dynamics.replays import shared_replays
from .common import MODES, Drawn, steps, title

_LOSSES = (0.002, 0.01, 0.02, 0.05, 0.1)


@shared_replays()
def _fidelities(protocol: "jc.Protocol") -> list[float]:
    networks = (jc.Network(circulator_loss=loss) for loss in _LOSSES)
    return [float(jc.simulate(protocol, network=network).fidelity) for network in networks]


def draw(quick: bool, progress: bool) -> Drawn:
    sizes = (2, 4) if quick else (1, 2, 4, 8, 16, 32)
    targets = {"Hadamard": jc.unitaries.hadamard, "swap": jc.unitaries.swap}
    figure, axes = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained", sharey=True)
    rows = []
    for ax, letter, (name, target) in zip(axes, "ab", targets.items(), strict=True):
        protocols = [jc.design(target(modes), 0.999) for modes in steps(sizes, name, progress)]
        smooth = np.linspace(sizes[0], sizes[-1], 50)
        by_loss = zip(*map(_fidelities, protocols), strict=True)
        styles = zip(_LOSSES, by_loss, "osD^v", jc.plot.COLOURS, strict=False)
        for loss, fidelities, marker, colour in styles:
            ax.plot(sizes, fidelities, marker, ms=5, color=colour, label=f"$p$ = {loss:g}")
            ax.plot(smooth, _estimate(loss, smooth), "--", lw=1, color=colour)
            rows += [
                {
                    "unitary": name,
                    "modes": n,
                    "circulator_loss": loss,
                    "fidelity": f,
                    "estimate": _estimate(loss, n),
                }
                for n, f in zip(sizes, fidelities, strict=True)
            ]
        ax.plot([], [], "k--", lw=1, label="$0.999\\,(1 - p)^{2N}$")
        ax.axhline(0.5, color="0.8", lw=0.8, zorder=0)
        ax.set(xlabel=MODES, xticks=sizes[-5:])
        title(ax, f"({letter}) {name}")
    axes[0].set(ylabel="fidelity $F$", ylim=(0, 1.02))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return figure, rows


def _estimate(loss: float, modes: Any) -> Any:
    return 0.999 * (1 - loss) ** (2 * modes)
