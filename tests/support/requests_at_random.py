"""Seeded mixes of limits for `optimize`, and a check of its answers that uses none of our code."""

import functools
import warnings

import numpy as np
import reference
import scipy.linalg
import scipy.stats

import jaxcascade as jc


def draw(seed):
    """The arguments of `optimize` for a request that can be met."""
    random = np.random.default_rng(seed)
    modes, slew = int(random.integers(1, 5)), float(10 ** random.uniform(-2, 2))
    real, zero_ends, uneven, detuned, on_oscillators = random.random(5) < [0.3, 0.4, 0.5, 0.6, 0.5]
    group = scipy.stats.ortho_group if real else scipy.stats.unitary_group
    target = group.rvs(modes, random_state=random) if modes > 1 else np.eye(1)
    detunings = detuned * random.uniform(-1, 1, 2 * modes)
    if real:  # such pulses have no carriers, so the nodes must share one frequency
        detunings, on_oscillators = np.full(2 * modes, 3 * detunings[0]), False
    else:  # where carriers count, the duration grows as the square of detuning over slew
        detunings *= 30 if on_oscillators else min(30, 4 * slew)
    pulses = jc.Freeform(
        slew,
        slew_frame="node" if on_oscillators else "common",
        max_amplitude=random.uniform(0.3, 1, 2 * modes) if uneven else 1,
        real=real,
        zero_ends=zero_ends,
    )
    goal = float(random.choice([0.3, 0.9, 0.99, 0.99, 0.999, 0.9999]))
    network = jc.Network(detunings=detunings)
    return {"target": target, "fidelity": goal, "pulses": pulses, "network": network, "seed": seed}


def solve(request, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "at full amplitude", jc.Notice)
        return jc.optimize(**request, **options)


def replay(protocol):
    """G_BA of lossless plain nodes by SciPy's `expm`, in Magnus steps of fourth order.

    `reference.replay` would take minutes for the many samples of a carrier.
    """
    times, g = np.asarray(protocol.pulses.times, float), np.asarray(protocol.pulses.couplings)
    detunings, nodes = np.asarray(protocol.network.detunings, float), g.shape[1]
    detunings, shared = detunings - detunings.mean(), detunings.mean()
    widths, changes = np.diff(times), np.diff(g.astype(complex), axis=0)
    pace = np.ptp(detunings) + 2 * np.abs(g).max() ** 2 * nodes**0.5
    parts = int(np.ceil(widths.max() * pace / 0.06))
    green = np.eye(nodes)
    for k in np.array_split(np.arange(len(widths)), 1 + len(widths) * parts // 20_000):
        shares = (np.arange(parts) + 0.5 + np.array([[-1], [1]]) / 12**0.5) / parts
        inside = g[k, None] + shares[:, None, :, None] * changes[k, None]
        m = inside[..., None] * inside[..., None, :].conj() * (np.tri(nodes) - np.eye(nodes) / 2)
        a, b = -(m + 1j * np.diag(detunings)) * (widths[k] / parts)[:, None, None, None]
        steps = scipy.linalg.expm((a + b) / 2 + (b @ a - a @ b) / 48**0.5)
        green = functools.reduce(lambda g, step: step @ g, steps.reshape(-1, nodes, nodes), green)
    return green[nodes // 2 :, : nodes // 2] * np.exp(-1j * shared * (times[-1] - times[0]))


def faults(protocol, pulses, fidelity, **_):
    """What the protocol does not keep of its request."""
    times = np.asarray(protocol.pulses.times, float)
    g = np.asarray(protocol.pulses.couplings, complex)
    frame = np.asarray(protocol.network.detunings, float) * (pulses.slew_frame == "node")
    slews = np.abs(np.diff(g * np.exp(1j * frame * times[:, None]), axis=0).T / np.diff(times))
    reached = reference.fidelity(replay(protocol), np.asarray(protocol.target))
    accuracy = 1e-7 if protocol.pulses.times.dtype == float else 1e-5
    broken = {
        "goal": reached < fidelity - accuracy or not protocol.report.reached,
        "report": abs(reached - protocol.fidelity) > accuracy,
        "slew": slews.max() > pulses.max_slew,
        "amplitude": (np.abs(g) > np.asarray(pulses.max_amplitude)).any(),
        "real": pulses.real and g.imag.any(),
        "zero ends": pulses.zero_ends and g[[0, -1]].any(),
    }
    return [name for name, is_broken in broken.items() if is_broken]
