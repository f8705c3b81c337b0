"""Studies, gradients and replays on one core, beside the first release, the core's peak and SciPy.

Both versions work on the paper's pulses for a random unitary at F = 0.99, in float64. Each time is
the best of a few warm calls. The time for a run of a study leaves out the fixed cost of the call,
which was the larger in the release.
"""

import ctypes
import json
import os
import shlex
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import harness
import jax
import numpy as np
from scipy.integrate import solve_ivp

import jaxcascade as jc

STATIC = {"gain": 0.01, "phase": 0.01, "detuning": 1e-3}
NOISES = {
    "pulse noise": lambda: jc.PulseNoise(1e-3, 1.0),
    "static errors": lambda: jc.StaticErrors(**STATIC),
    "with skew": lambda: jc.StaticErrors(**STATIC, skew=0.05),
}


def study_time(protocol: jc.Protocol, kind: str, seconds: float = 1.0) -> tuple[float, int]:
    """Seconds for each run, and the steps. A small study tells what planning alone costs."""
    study = partial(jc.robustness, protocol, NOISES[kind]())
    fewest = max(16, 2**13 // protocol.modes**2)
    steps, short = study(fewest).steps, harness.best_time(lambda: study(fewest), 1)
    samples = 2 * fewest
    while (long := harness.best_time(partial(study, samples), 1)) < short + seconds:
        samples *= 3
    short = min(short, harness.best_time(lambda: study(fewest), 1))
    return (min(long, harness.best_time(partial(study, samples), 2)) - short) / (
        samples - fewest
    ), steps


def gradient_time(protocol: jc.Protocol) -> float:
    def reached(pulses: jc.Pulses) -> jax.Array:
        transfer = jc.transfer_matrix(pulses, method=jc.Wavefront(substeps=1))
        return jc.fidelity(transfer, protocol.target)

    return harness.best_time(partial(jax.jit(jax.grad(reached)), protocol.pulses), 6)


def by_scipy(protocol: jc.Protocol) -> np.ndarray:
    """One solve over the whole window, which steps over the kinks as it pleases."""
    times, couplings = np.asarray(protocol.pulses.times), np.asarray(protocol.pulses.couplings)
    start = np.eye(2 * protocol.modes, protocol.modes, dtype=complex)
    slopes = np.diff(couplings, axis=0) / np.diff(times)[:, None]

    def derivative(t: float, y: np.ndarray) -> np.ndarray:
        k = min(times.searchsorted(t, "right"), len(slopes)) - 1
        g = (couplings[k] + (t - times[k]) * slopes[k])[:, None]
        emitted = g.conj() * y.reshape(start.shape)
        return (-g * (emitted.cumsum(axis=0) - emitted / 2)).ravel()

    window = times[[0, -1]]
    solution = solve_ivp(derivative, window, start.ravel(), rtol=1e-8, atol=1e-8, t_eval=window[1:])
    return solution.y.reshape(start.shape)[protocol.modes :]


def peak(folder: Path) -> float:
    """Multiply-adds a second, with the instructions of the kernel in use."""
    from jaxcascade.kernels import build, library

    flags = build.VERSIONS.get(library.in_use(), (0, "-march=native"))[1]
    command = (
        f"{os.environ.get('CXX', 'c++')} -std=c++17 -O3 -ffp-contract=fast -shared -fPIC {flags}"
    )
    source = Path(__file__).with_name("peak.cc")
    subprocess.run([*shlex.split(command), source, "-o", folder / "peak.so"], check=True)
    function = ctypes.CDLL(str(folder / "peak.so")).multiply_adds
    function.restype = ctypes.c_double
    run = partial(function, ctypes.c_int64(10**7), ctypes.c_double(0.5), (ctypes.c_double * 1)())
    return run() / harness.best_time(run, 20)


def measure(path: str, *kinds: str) -> dict[str, float]:
    protocol, seconds = jc.load(path), {}
    for kind in kinds:
        seconds[kind], seconds[f"steps, {kind}"] = study_time(protocol, kind)
    return seconds | {"gradient": gradient_time(protocol)}


def compare_sweeps(folder: Path, release: Path) -> None:
    columns = "µs a run", "times the release", "share of the peak", "static errors", "with skew"
    harness.heading("N", *columns, "gradient, ms", "times the release")
    for modes in (4, 16, 32):
        path = folder / f"{modes}.npz"
        old = json.loads(harness.run_process(__file__, path, PYTHONPATH=release)[2])
        new, rate = measure(str(path), *NOISES), peak(folder)
        each = new["pulse noise"]
        # An update is 30 multiply-adds. Those of A's upper triangle, which is zero, do not count.
        work = 30 * new["steps, pulse noise"] * (modes**2 + modes * (modes + 1) / 2)
        ratios = (f"{new[kind] / each:.2g}×" for kind in ("static errors", "with skew"))
        study = (
            each * 1e6,
            f"{old['pulse noise'] / each:.2g}×",
            f"{work / each / rate:.0%}",
            *ratios,
        )
        gradient = new["gradient"] * 1e3, f"{old['gradient'] / new['gradient']:.2g}×"
        harness.row([modes, *study, *gradient])
    print(f"\nThe peak is {rate / 1e9:.1f} billion multiply-adds a second.")


def compare_replays(folder: Path, sizes: tuple[int, ...]) -> None:
    harness.heading(
        "N", "samples", "`simulate`, s", "SciPy, s", "times SciPy", "largest difference"
    )
    for modes in sizes:
        protocol = jc.load(folder / f"{modes}.npz")
        ours = harness.best_time(lambda protocol=protocol: jc.simulate(protocol), 4)
        theirs = harness.best_time(partial(by_scipy, protocol))
        difference = np.abs(jc.simulate(protocol).transfer - by_scipy(protocol)).max()
        facts = ours, theirs, f"{theirs / ours:.2g}×", f"{difference:.0e}"
        harness.row([modes, f"{len(protocol.pulses.times):,}", *facts])


def main() -> None:
    harness.keep_to_one_core()
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:]:  # as the release, in a process of its own
        print(json.dumps(measure(sys.argv[1], "pulse noise")))
        return
    print(harness.describe_machine())
    with tempfile.TemporaryDirectory() as name, harness.release() as release:
        folder, sizes = Path(name), (4, 8, 16, 32, 64)
        for modes in sizes:
            jc.save(jc.design(jc.unitaries.haar(modes)), folder / f"{modes}.npz")
        compare_replays(folder, sizes)
        compare_sweeps(folder, release)


if __name__ == "__main__":
    main()
