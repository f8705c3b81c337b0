"""`optimize` with buffers and a mirror."""

import numpy as np
import pytest
import reference
from scipy.integrate import solve_ivp

import jaxcascade as jc

TARGET = jc.unitaries.haar(2, seed=3)


def by_scipy(protocol):
    """G_BA, and the field after register A at the samples, in one solve of the dense model."""
    times, couplings = np.asarray(protocol.pulses.times), np.asarray(protocol.pulses.couplings)
    network = reference.fields(protocol.network.without_loss())

    def at(t):
        return reference.dense_blocks(
            np.array([np.interp(t, times, g) for g in couplings.T]), **network
        )

    start = np.eye(len(at(0)[0]), 2, dtype=complex)

    def derivative(t, y):
        return (-at(t)[0] @ y.reshape(start.shape)).ravel()

    run = solve_ivp(derivative, times[[0, -1]], start.ravel(), t_eval=times, rtol=1e-7, atol=1e-9)
    history = run.y.T.reshape(-1, *start.shape)
    return history[-1, 2:4], np.array(
        [at(t)[1][1] @ g for t, g in zip(times, history, strict=True)]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "longest"),
    [({"buffer": 4, "buffer_detunings": 3, "detunings": 3}, 8.2), ({"mirror": 0}, 8.5)],
    ids=["buffers", "mirror"],
)
def test_optimised_pulses_are_short_and_keep_their_limits(network, longest):
    protocol = jc.optimize(TARGET, network=jc.Network(**network), steps=3600)
    transfer = by_scipy(protocol)[0]
    assert reference.fidelity(transfer, TARGET) > 0.99 - 1e-5
    np.testing.assert_allclose(transfer, TARGET, atol=0.03)
    assert jc.duration_floor(0.99, protocol.network) < protocol.duration < longest
    assert max(protocol.pulses.max_slew, np.abs(protocol.pulses.couplings).max()) <= 1
    assert protocol.report.history["fidelity"][0] > 0.99  # the stretched design that it held first


def test_the_floor_on_the_duration_allows_what_buffers_do():
    """A critically damped node keeps (1 + t)² exp(−2t) of its photon, and 1% at t = 3.32."""
    assert jc.duration_floor(0.99, jc.Network(buffer=4)) < 3.32 < jc.duration_floor(0.99)
    off_the_antinodes = jc.duration_floor(0.99, jc.Network(mirror=np.pi / 4))
    assert off_the_antinodes == pytest.approx(2 * np.log(100))


def test_what_optimize_refuses_before_a_mirror():
    with pytest.raises(jc.InputError, match="leave N − 1 modes dark"):
        jc.optimize(TARGET, pulses=jc.Logistic(), network=jc.Network(mirror=0))
    with pytest.raises(jc.InputError, match="A1 sits at a node"):
        jc.optimize(TARGET, network=jc.Network(mirror=[np.pi / 2, 0]))
