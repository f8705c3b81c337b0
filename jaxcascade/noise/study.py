"""The verb `robustness`."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, UInt32

from .. import checks, limits, parallel, placement
from ..dynamics.methods import Diffrax, Method, as_method
from ..errors import InputError, notify
from ..kernels import library
from ..model.network import NetworkLike, per_node
from ..model.protocol import Protocol, as_protocol, required
from ..model.pulses import Pulses
from ..progress import progress_bar
from ..storage import PathLike
from .controls import FEWEST_SAMPLES, estimate
from .experiment import Experiment
from .plan import Plan, Planner
from .processes import Noise, PulseNoise, StaticErrors, split_noise
from .realisations import run_prepared
from .records import Record, digest
from .result import Cell, Study

_RUNS_PER_CALL = 2**15  # on one device, unless a chunk is larger
_UPDATES_PER_CALL = 3e8  # of entries of G, on one device: a few tenths of a second on a CPU
_SAMPLER = 1  # raise when a seed comes to mean other realisations, so that no old study resumes


def robustness(
    protocol: Protocol | Pulses | Sequence[Protocol],
    noise: Noise,
    samples: int | None = None,
    seed: int = 0,
    *,
    target: Any = None,
    network: NetworkLike = None,
    method: Method | str = "wavefront",
    control_variates: bool = False,
    stderr: float | None = None,
    chunk_size: int | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Study:
    """The fidelity under noise, by Monte Carlo on all visible devices.

    The default grid keeps the bias of the mean under 1e-4. Realisation k of a seed is the same
    for any chunk size, number of samples, devices and processes, and under both integrators.

    Args:
        protocol: one protocol, or a list to sweep.
        noise: a `PulseNoise`, whose lists are swept; a `StaticErrors`; or a pair with one of each.
        samples: realisations for each point, 1,000 by default. With `stderr`, the most to draw,
            a million by default.
        seed: picks the realisations.
        target: replaces the protocol's target.
        network: replaces the protocol's network.
        method: `Wavefront()` or `Diffrax()`, or their names in lower case.
        control_variates: shrink the standard error of the mean by regression on the pulse noise.
        stderr: draw samples until the standard error of the mean is this small.
        chunk_size: realisations that a device takes at once; by default sized for the device.
        out: a `.npz` or `.csv` that is saved as the study goes. The same call resumes from it.
        overwrite: replace `out` if it holds anything but this study.
        progress: show a bar on long runs.

    >>> from jaxcascade import design
    >>> study = robustness(design([[1.0]]), PulseNoise([1e-4, 1e-3], 1.0), samples=2000)
    >>> study.mean.round(2).tolist()
    [0.99, 0.98]
    """
    if checks.is_traced(protocol, noise, target, network):
        raise InputError("robustness looks at values; under jit, vmap or grad use noisy_fidelities")
    many = isinstance(protocol, list | tuple)
    protocols = [as_protocol(p, target, network) for p in (protocol if many else [protocol])]  # type: ignore[union-attr, arg-type]
    if not protocols:
        raise InputError("the list of protocols is empty")
    method, (moving, static) = as_method(method), split_noise(noise)
    noises = _sweep(moving)
    points = len(protocols) * len(noises)
    stderr = None if stderr is None else checks.number("stderr", stderr, 0, above=True)
    if samples is None:
        samples = 1000 if stderr is None else min(10**6, limits.REALISATIONS // points)
    samples, seed = checks.whole("samples", samples, 2), checks.seed(seed)
    limits.require("realisations (samples × points)", samples * points, limits.REALISATIONS)
    chunk_size = None if chunk_size is None else checks.whole("chunk_size", chunk_size, 1, 2**20)
    if control_variates and (moving is None or samples < FEWEST_SAMPLES):
        raise InputError(f"control variates need pulse noise and {FEWEST_SAMPLES} samples or more")

    digests = [_protocol_digest(p, static) for p in protocols]
    settings = {
        "protocol": digests if many else digests[0],
        **_noise_settings(moving, static),
        "samples": samples,
        "seed": seed,
        "stderr": stderr,
        "control_variates": bool(control_variates),
        "method": {"name": type(method).__name__.lower(), **vars(method)},
        "precision": "float64" if checks.double_precision() else "float32",
        "sampler": _SAMPLER,
    }
    record = None if out is None else Record(out, settings)
    empty = Cell(np.empty((0, 3 if control_variates else 1)))
    cells = (record and record.resume(overwrite)) or [empty] * points

    total = samples * points if stderr is None else None
    with progress_bar(progress and parallel.is_leader(), "robustness", total, "run") as bar:
        bar.update(sum(len(cell.values) for cell in cells))
        try:
            for first, one in zip(itertools.count(0, len(noises)), protocols):
                planner = Planner(one, static, method)
                for index, cell_noise in enumerate(noises, first):
                    if len(cells[index].values) >= _wanted(cells[index].values, samples, stderr):
                        continue
                    with placement.for_runs(one.modes):
                        plan = planner.plan(cell_noise, seed, control_variates)
                    known = cells[index].values
                    for values in _sample(plan, method, known, samples, stderr, chunk_size):
                        bar.update(len(values) - len(cells[index].values))
                        cells[index] = Cell(
                            values, planner.nominal, plan.steps, plan.error_estimate
                        )
                        if record:
                            record.save_if_due(Study(settings, cells))
        except KeyboardInterrupt:
            if record:
                record.save(Study(settings, cells))
            raise
    study = Study(settings, cells)
    if record:
        record.finish(study)
    if np.max(study.error_estimate) > 1e-4:
        notify(
            f"the grid may bias the mean by {np.max(study.error_estimate):.1e}; use a shorter step"
        )
    if stderr is not None and np.max(study.stderr) > stderr:
        notify(
            f"{samples:,} samples reach a standard error of {np.max(study.stderr):.2g}, "
            f"not {stderr:g}; allow more samples"
        )
    return study


def _sweep(noise: PulseNoise | None) -> list[PulseNoise | None]:
    if noise is None:
        return [None]
    pairs = itertools.product(
        np.ravel(np.asarray(noise.strength)), np.ravel(np.asarray(noise.bandwidth))
    )
    return [PulseNoise(*pair, complex=noise.complex) for pair in pairs]


def _protocol_digest(protocol: Protocol, errors: StaticErrors | None) -> str:
    for name, sigma in {} if errors is None else vars(errors).items():
        if sigma is not None:
            per_node(f"the {name} error", sigma, protocol.modes)
    return digest(*jax.tree.leaves((protocol.pulses, required(protocol.target), protocol.network)))


def _noise_settings(moving: PulseNoise | None, static: StaticErrors | None) -> dict[str, Any]:
    def plain(value: Array | None) -> Any:
        # By way of text, so that 1e-3 in float32 is still 0.001.
        return 0.0 if value is None else np.asarray(value).astype(str).astype(float).tolist()

    return {
        "strength": plain(moving.strength if moving else None),
        "bandwidth": plain(moving.bandwidth if moving else None),
        "complex": bool(moving and moving.complex),
        "static_errors": static and {name: plain(sigma) for name, sigma in vars(static).items()},
    }


def _wanted(values: np.ndarray, samples: int, stderr: float | None) -> int:
    """How many samples to have next.

    The standard error is looked at only at counts that follow from the samples themselves, so
    neither the chunks nor an interruption change where sampling stops.
    """
    if stderr is None:
        return samples
    count = min(400, samples)
    while count <= len(values) and count < samples:
        excess = (estimate(values[:count])[1] / stderr) ** 2
        if excess <= 1:
            break
        count = min(samples, math.ceil(count * np.clip(1.1 * excess, 1.2, 16)))
    return count


def _sample(
    plan: Plan,
    method: Method,
    values: np.ndarray,
    samples: int,
    stderr: float | None,
    chunk: int | None,
) -> Iterator[np.ndarray]:
    """Yield `values`, ever longer, until there are enough."""
    experiment, modes = plan.experiment, plan.experiment.pulses.modes
    slow = isinstance(method, Diffrax)
    chunk = chunk or parallel.agreed_chunk(_fitting(experiment, slow), samples, 16 if slow else 512)
    updates = chunk * 2 * modes**2 * plan.steps * (300 if slow else 1)
    slots = max(1, _RUNS_PER_CALL // chunk) if parallel.on_cpus() else 1
    chunks = len(placement.batch_devices()) * int(np.clip(_UPDATES_PER_CALL // updates, 1, slots))
    stride = chunk * chunks
    shared = experiment, plan.tables, method
    while (done := len(values)) < (wanted := _wanted(values, samples, stderr)):
        library.mention_slow_path(updates / chunk * (wanted - done))
        values = np.concatenate([values, np.empty((wanted - done, values.shape[1]))])
        for first in range(done, wanted, stride):
            last = min(first + stride, wanted)
            indices = np.arange(first, last, dtype=np.uint32)
            values[first:last] = parallel.spread(run_chunk, shared, indices, chunk, slots)
            yield values[:last]


def _fitting(experiment: Experiment, by_diffrax: bool) -> int:
    """The realisations that a device should take at once."""
    modes, errors = experiment.pulses.modes, experiment.errors
    if by_diffrax:  # each then stores its own couplings
        skewed = errors is not None and errors.skew is not None
        kinks = len(experiment.pulses.times) * (1 + skewed * 2 * modes)
        return parallel.chunk_size(modes, 512 * modes * (len(experiment.edges) + kinks))
    if parallel.on_cpus() and library.in_use() != "jax":
        # The kernel keeps to the cache by itself. It wants whole vectors, and few calls.
        return 256 if modes <= 4 else 64 if modes <= 8 else 16
    return parallel.chunk_size(modes)


def run_chunk(shared: Any, indices: UInt32[Array, "chunk"]) -> Array:
    experiment, tables, method = shared
    return run_prepared(experiment, tables, indices, method)
