"""Error-controlled runs of concrete pulses, each solved only once within a command or a verb."""

import contextlib
import contextvars
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Array, Float

from .. import background, checks, placement
from ..errors import InputError
from ..kernels import library
from ..model.network import Network
from ..model.pulses import Pulses, on_host
from ..progress import progress_bar
from . import adaptive
from .green import Evolution
from .methods import Diffrax, step_tolerance

_REMEMBERED = 3  # the same pulses with and without decay, and as an instrument plays them


@dataclass
class _Shared:
    for_pictures: bool
    recent: dict[tuple, Evolution] = field(default_factory=dict)


_shared: contextvars.ContextVar[_Shared | None] = contextvars.ContextVar("shared", default=None)


@contextlib.contextmanager
def shared_replays(for_pictures: bool = False) -> Iterator[None]:
    """Inside, `evolution` remembers its last results, which hold for any loss in the line.

    `for_pictures` announces that final pulses will be drawn, and had better keep their history.
    """
    token = _shared.set(_shared.get() or _Shared(for_pictures))
    try:
        yield
    finally:
        _shared.reset(token)


def picture_times(modes: int) -> int:
    """Enough save times for smooth curves, as far as memory allows."""
    return int(np.clip(2e7 // modes**2, 20, 600))


def announced_times(modes: int) -> int | None:
    shared = _shared.get()
    return picture_times(modes) if shared and shared.for_pictures else None


def compiling_meanwhile(network: Network, modes: int) -> contextlib.AbstractContextManager:
    """Let a second thread get the replay ready."""
    saves = np.zeros(1 if announced_times(modes) else 0)

    def replay_nothing() -> None:
        with placement.for_runs(modes):
            nothing = Pulses([0, 1e-3], np.zeros((2, 2 * modes)))
            _solved(
                nothing, network, modes, checks.as_array(saves), step_tolerance(Diffrax()), False
            )

    return background.meanwhile(replay_nothing)


def evolution(
    pulses: Pulses,
    network: Network,
    columns: int,
    saves: Float[Array, "saves"],
    tolerance: float,
    progress: bool,
) -> Evolution:
    shared = _shared.get()
    if shared is None:
        return _solved(pulses, network, columns, saves, tolerance, progress)
    sizes = np.array([*pulses.couplings.shape, columns, tolerance])
    solved_for = network.replace(channel_loss=0, circulator_loss=0, max_coupling=1)
    data = checks.fingerprint(sizes, pulses, solved_for, saves)
    key = data, library.in_use(), placement.current()  # `check` compares kernels and devices
    if key not in shared.recent:
        shared.recent = dict(list(shared.recent.items())[1 - _REMEMBERED :])
        shared.recent[key] = _solved(pulses, network, columns, saves, tolerance, progress)
    return shared.recent[key]


def _solved(
    pulses: Pulses, network: Network, columns: int, saves: Array, tolerance: float, progress: bool
) -> Evolution:
    intervals = adaptive.Intervals.of(*on_host(pulses), np.asarray(saves, float))
    with progress_bar(progress, "simulate") as bar:
        green, exposure, history = adaptive.evolve_in_blocks(
            intervals, network, columns, tolerance, len(saves), bar
        )
    if not np.isfinite(np.asarray(green)).all():
        raise InputError(
            "diffrax could not keep its tolerance: the pulses vary too fast for this precision"
        )
    # Where nothing decays, the budget has no use for the exposure.
    unused = checks.as_array(np.zeros(green.shape))
    return Evolution(green, history, exposure if exposure.size else unused)
