"""The supplement's circulator loss beside its estimate F₀ (1 − p)^2N, and with a mirror."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import jaxcascade as jc

from ..dynamics.replays import shared_replays
from .common import MODES, Drawn, steps, title

_LOSSES = (0.002, 0.01, 0.02, 0.05, 0.1)
_PANELS = (  # the unitary, and whether register A stands at the antinodes before a mirror
    ("Hadamard", jc.unitaries.hadamard, False),
    ("swap", jc.unitaries.swap, False),
    ("Hadamard", jc.unitaries.hadamard, True),
)


@shared_replays()
def _fidelities(protocol: "jc.Protocol") -> list[float]:
    networks = (protocol.network.replace(circulator_loss=loss) for loss in _LOSSES)
    return [float(jc.simulate(protocol, network=network).fidelity) for network in networks]


def draw(quick: bool, progress: bool) -> Drawn:
    all_sizes = (2, 4) if quick else (1, 2, 4, 8, 16, 32)
    figure, axes = plt.subplots(
        1, 3, figsize=(13, 4.2), layout="constrained", sharex=True, sharey=True
    )
    rows = []
    for ax, letter, (name, target, mirror) in zip(axes, "abc", _PANELS, strict=True):
        sizes = all_sizes[:5] if mirror else all_sizes  # N = 32 would take minutes there
        network = jc.Network(mirror=0 if mirror else None)
        protocols = [
            jc.design(target(n), 0.999, network=network) for n in steps(sizes, name, progress)
        ]
        smooth = np.linspace(sizes[0], sizes[-1], 50)
        by_loss = zip(*map(_fidelities, protocols), strict=True)
        styles = zip(_LOSSES, by_loss, "osD^v", jc.plot.COLOURS, strict=False)
        for loss, fidelities, marker, colour in styles:
            ax.plot(sizes, fidelities, marker, ms=5, color=colour, label=f"$p$ = {loss:g}")
            ax.plot(
                smooth, _estimate(loss, smooth, mirror), ":" if mirror else "--", lw=1, color=colour
            )
            rows += [
                {
                    "unitary": name,
                    "modes": n,
                    "circulator_loss": loss,
                    "fidelity": f,
                    "estimate": _estimate(loss, n, mirror),
                    "mirror": mirror,
                }
                for n, f in zip(sizes, fidelities, strict=True)
            ]
        ax.axhline(0.5, color="0.8", lw=0.8, zorder=0)
        ax.set(xlabel=MODES, xticks=all_sizes[-5:])
        title(ax, f"({letter}) {name}{', register A before a mirror' * mirror}")
    axes[0].plot([], [], "k--", lw=1, label="$0.999\\,(1 - p)^{2N}$")
    axes[0].plot([], [], "k:", lw=1, label="$0.999\\,(1 - p)^{N}$")
    axes[0].set(ylabel="fidelity $F$", ylim=(0, 1.02))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return figure, rows


def _estimate(loss: float, modes: Any, mirror: bool) -> Any:
    return 0.999 * (1 - loss) ** (modes if mirror else 2 * modes)
