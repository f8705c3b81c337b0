"""What the figures share."""

from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from tqdm import tqdm

import jaxcascade as jc

Item = TypeVar("Item")
Rows = list[dict[str, Any]]
Drawn = tuple[Figure, Rows]

DURATION = r"shortest duration $T$  [$1/\gamma_\mathrm{max}$]"
MODES = "number of modes $N$"


def example(target: np.ndarray) -> jc.Protocol:
    """The paper's 2×2 setting: δ = 2, τ = 1 and t_c = 19 in the window [0, 48], with no floor."""
    times = np.linspace(0, 48, 481)
    emitters = jc.LogisticEmitters(2, delta=2, tau=1, center=19)
    return jc.Protocol(jc.dark_state(times, jax.vmap(emitters)(times), target, floor=0), target)


def timeline(run: jc.Simulation, **labels: Any) -> Rows:
    """A row for each save time: F(t) and every coupling."""
    modes, couplings = run.protocol.modes, np.asarray(run.protocol.pulses(run.times))
    columns = {"t": np.asarray(run.times), "fidelity": np.asarray(run.fidelities)}
    for node, g in enumerate(couplings.T):
        name = f"{'AB'[node // modes]}{node % modes + 1}"
        columns |= {f"{name}_re": g.real, f"{name}_im": g.imag}
    return [
        labels | dict(zip(columns, row, strict=True))
        for row in np.column_stack(list(columns.values())).tolist()
    ]


def title(ax: Axes, text: str, *, legend: bool = False) -> None:
    """A panel's title, raised if a legend stands above the axes."""
    ax.set_title(text, loc="left", fontsize="medium", pad=20 if legend else 6)


def steps(items: Iterable[Item], label: str, progress: bool) -> Iterable[Item]:
    return tqdm(list(items), desc=label, disable=not progress, leave=False)
