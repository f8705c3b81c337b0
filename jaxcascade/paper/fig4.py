"""Figure 4: pulse noise."""

import matplotlib.pyplot as plt
import numpy as np

import jaxcascade as jc

from .common import MODES, Drawn, Rows, steps, title

_STRENGTHS = (1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2)
_AGAINST_N = (1e-5, 1e-4, 1e-3)


def draw(quick: bool, progress: bool) -> Drawn:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
    protocol = jc.design(jc.unitaries.hadamard(4), 0.99, tau=1)
    noise = jc.PulseNoise(_STRENGTHS, (0.1, 1, 10))
    study = jc.robustness(protocol, noise, 500 if quick else 10_000, progress=progress)
    title(
        jc.plot.infidelity(study, left),
        f"(a) Hadamard, $N$ = 4, {np.max(study.count):,} realisations",
    )
    rows = _rows("a", "Hadamard", protocol, study)

    sizes, samples = ((2, 4), 100) if quick else ((2, 4, 8, 16, 32), 400)
    for name, target, style in (
        ("transfer", jc.unitaries.identity, {"ls": "-", "marker": "o", "mfc": "none", "ms": 8}),
        ("Hadamard", jc.unitaries.hadamard, {"ls": "--", "marker": "s", "ms": 3}),
    ):
        means = []
        for modes in steps(sizes, f"fig4, {name}", progress):
            protocol = jc.design(target(modes), 0.99, tau=1)
            study = jc.robustness(protocol, jc.PulseNoise(_AGAINST_N, 1.0), samples)
            means.append(study.mean)
            rows += _rows("b", name, protocol, study)
        for mean, colour in zip(np.array(means).T, jc.plot.COLOURS, strict=False):
            right.loglog(sizes, 1 - mean, color=colour, **style)
        right.plot([], [], color="k", label=name, **style)
    for strength, colour in zip(_AGAINST_N, jc.plot.COLOURS, strict=False):
        right.plot([], [], color=colour, label=rf"$\varepsilon = 10^{{{np.log10(strength):.0f}}}$")
    right.set_xticks(sizes, map(str, sizes))
    right.set_xticks([], minor=True)
    right.set(xlabel=MODES, ylabel="infidelity $1 - F$", ylim=(8e-3, 1))
    right.legend(frameon=False, fontsize="small", ncols=2, loc="upper left")
    title(right, rf"(b) $\Omega$ = 1, {samples} realisations")
    return figure, rows


def _rows(panel: str, name: str, protocol: jc.Protocol, study: jc.Study) -> Rows:
    labels = {"panel": panel, "unitary": name, "modes": protocol.modes}
    return [labels | {"duration": float(protocol.duration)} | row for row in study.rows()]
