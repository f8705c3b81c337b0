"""Figure 3: the shortest duration against N, and the best δ."""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import jaxcascade as jc

from .common import DURATION, MODES, Drawn, Rows, steps, timeline, title

_TARGETS = {
    "transfer": jc.unitaries.identity,
    "Hadamard": jc.unitaries.hadamard,
    "random": jc.unitaries.haar,
}


def draw(quick: bool, progress: bool) -> Drawn:
    sizes = (2, 4) if quick else (1, 2, 4, 8, 12, 16, 24, 32)
    deltas = (0, 0.41, 1, 2) if quick else (0, 0.02, 0.05, 0.1, 0.2, 0.41, 0.7, 1, 1.5, 2)
    cases = [("transfer", n, delta) for n in sizes for delta in deltas]
    cases += [
        (name, n, 2)
        for name in ("Hadamard", "random")
        for n in sizes
        if name == "random" or not n & (n - 1)
    ]
    rows: Rows = []
    for name, modes, delta in steps(cases, "fig3", progress):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jc.Notice)  # the table gives the fidelity reached
            protocol = jc.design(_TARGETS[name](modes), 0.99, delta=delta, tau=1)
        facts = {"duration": float(protocol.duration), "fidelity": protocol.fidelity}
        rows.append({"panel": "a, b", "unitary": name, "modes": modes, "delta": delta} | facts)

    def select(**wanted: object) -> list[dict]:
        return [row for row in rows if wanted.items() <= row.items() and row["fidelity"] >= 0.99]

    figure, axes = plt.subplot_mosaic(
        [["a", "b"], ["c", "c"]], figsize=(10, 7.5), layout="constrained"
    )
    for name, marker, size, colour in zip(
        _TARGETS, "os^", (11, 7, 4), jc.plot.COLOURS, strict=False
    ):
        points = np.array(
            [(row["modes"], row["duration"]) for row in select(unitary=name, delta=2)]
        )
        axes["a"].plot(
            *points.T,
            marker=marker,
            ms=size,
            mfc="none",
            lw=0.8,
            color=colour,
            label=rf"{name}, $\delta$ = 2",
        )
    best = [min(row["duration"] for row in select(unitary="transfer", modes=n)) for n in sizes]
    axes["a"].plot(sizes, best, "k*-", ms=9, lw=0.8, label=r"transfer, best $\delta$")
    axes["a"].set(xlabel=MODES, ylabel=DURATION, xlim=(0, None), ylim=(0, None))
    title(axes["a"], r"(a) $F$ = 0.99, $\tau$ = 1")

    for modes, marker, colour in zip(
        sizes[::-1][:: 1 if quick else 2], "os^D", jc.plot.COLOURS, strict=False
    ):
        points = np.array(
            [(row["delta"], row["duration"]) for row in select(unitary="transfer", modes=modes)]
        )
        axes["b"].plot(*points.T, marker=marker, ms=4, color=colour, label=f"$N$ = {modes}")
    axes["b"].axvline(0.41, ymax=0.78, color="k", ls=":", lw=1, label="paper's best for $N$ = 32")
    top = 1.3 * axes["b"].dataLim.y1  # room for the legend
    axes["b"].set(xlabel=r"spread of the emitters $\delta$", ylabel=DURATION, ylim=(0, top))
    title(axes["b"], r"(b) transfer against $\delta$")
    for panel, columns in (("a", 1), ("b", 2)):
        axes[panel].legend(frameon=False, fontsize="small", loc="upper left", ncols=columns)

    run = jc.simulate(jc.design(jc.unitaries.haar(8), 0.99, tau=1), times=600)
    jc.plot.pulses(run, axes["c"], modulus=False)
    title(axes["c"], "(c) absorber pulses for a random unitary, $N$ = 8")
    return figure, rows + timeline(run, panel="c", unitary="random", modes=8, delta=2)
