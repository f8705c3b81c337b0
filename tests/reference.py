"""The paper's equations, slow and obvious, on NumPy and SciPy alone."""

import itertools

import numpy as np
from scipy.integrate import solve_ivp


def dense_m(g, detunings=0.0, decay=0.0, channel_loss=0.0, circulator_loss=0.0, **_):
    nodes = len(g)
    m = np.diag(1j * np.broadcast_to(detunings, nodes) + np.broadcast_to(decay, nodes) / 2)
    for mu, nu in itertools.product(range(nodes), repeat=2):
        if mu >= nu:
            crossing = np.sqrt(1 - channel_loss) if nu < nodes // 2 <= mu else 1
            heaviside = 0.5 if mu == nu else 1
            m[mu, nu] += (
                g[mu] * np.conj(g[nu]) * (1 - circulator_loss) ** (mu - nu) * crossing * heaviside
            )
    return m


def integrate(times, couplings, derivative, start):
    """Solve y' = derivative(g, y) from sample to sample."""
    times, couplings, y = np.asarray(times, float), np.asarray(couplings, complex), start + 0j
    for t0, t1, g0, g1 in zip(times, times[1:], couplings, couplings[1:], strict=False):

        def rate(s, y, g0=g0, g1=g1, width=t1 - t0):
            return derivative(g0 + (g1 - g0) * s / width, y)

        y = solve_ivp(rate, (0, t1 - t0), y, method="DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    return y


def green(times, couplings, **network):
    nodes = np.shape(couplings)[1]

    def derivative(g, y):
        return (-dense_m(g, **network) @ y.reshape(nodes, nodes)).ravel()

    return integrate(times, couplings, derivative, np.eye(nodes).ravel()).reshape(nodes, nodes)


def fidelity(transfer, target):
    n, overlap = len(target), np.trace(np.conj(target).T @ transfer)
    return (abs(overlap) ** 2 + np.trace(np.conj(transfer).T @ transfer).real) / (n * (n + 1))


def fields(network):
    return {name: np.asarray(value, float) for name, value in vars(network).items()}


def replay(protocol):
    """G_BA and F of a protocol."""
    whole = green(protocol.pulses.times, protocol.pulses.couplings, **fields(protocol.network))
    transfer = whole[protocol.modes :, : protocol.modes]
    return transfer, fidelity(transfer, np.asarray(protocol.target))
