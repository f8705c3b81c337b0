"""Derivatives at zeros and at bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from calculus import derivatives

import jaxcascade as jc
from jaxcascade.dynamics.budget import error_budget

SQUARE = jc.Pulses([0.0, 2.0], np.ones((2, 2)))
F0 = 4 * np.exp(-2)  # of SQUARE
COARSE = jc.Wavefront(substeps=32)


@pytest.mark.parametrize("double", [True, False])
def test_the_fidelity_stays_linear_in_channel_loss_up_to_total_loss(double):
    with jax.enable_x64(double):
        pulses = jc.Pulses([0.0, 2.0], np.ones((2, 2)))

        def reached(loss):
            transfer = jc.transfer_matrix(pulses, jc.Network(channel_loss=loss), method=COARSE)
            return jc.fidelity(transfer, np.eye(1))

        def measures(loss):
            derivatives = jax.grad(reached), jax.jacfwd(reached), jax.hessian(reached)
            return [function(loss) for function in (reached, *derivatives)]

        value, reverse, forward, curvature = jax.jit(measures)(1.0)
    assert value == 0
    np.testing.assert_allclose([reverse, forward, curvature], [-F0, -F0, 0], atol=2e-6)


@pytest.mark.slow
def test_results_of_simulate_at_total_loss():
    @jax.jit
    @jax.jacrev
    def slopes(losses):
        network = jc.Network(channel_loss=losses[0], circulator_loss=losses[1])
        run = jc.simulate(SQUARE, [[1.0]], network=network, times=[1.0])
        flux = run.out_field(0)[0].real ** 2
        return jnp.stack([run.fidelity, run.budget.channel, sum(jax.tree.leaves(run.budget)), flux])

    # F = F0 (1 − p_ch) (1 − p_circ)², and the flux after A1 is exp(−t) (1 − p_circ).
    sent = 1 - np.exp(-2)
    np.testing.assert_allclose(
        slopes(np.array([1.0, 0.0])),
        [[-F0, 0], [sent, -sent], [F0, 0], [0, -np.exp(-1)]],
        atol=1e-8,
    )
    np.testing.assert_allclose(
        slopes(np.array([0.0, 1.0])), [[0, 0], [0, 0], [0, 0], [0, -np.exp(-1)]], atol=1e-8
    )


def test_parts_of_the_budget_keep_their_curvature_at_zero():
    def passed(a):
        """With B off, what A emits passes beyond it: 1 − exp(−a²T)."""
        held = jnp.exp(-(a**2)) * np.array([[1], [0j]])
        network = jc.Network().for_modes(1)
        return error_budget(held, np.zeros((2, 1)), network, np.eye(1)).passed_beyond_b

    np.testing.assert_allclose(derivatives(passed, 0.0), [0, 4])
