"""The hand-over to QuTiP."""

import numpy as np
import pytest
import qutip
import reference
from exact import final_state
from examples import BLOCK_KINDS, on_blocks, parts

import jaxcascade as jc


@pytest.mark.parametrize("kind", BLOCK_KINDS)
def test_qutip_moves_a_photon_as_the_dense_model_does(kind):
    protocol = on_blocks(kind)
    link = jc.to_qutip(protocol, 2, excitations=1)
    start = (link.fock([0, 0]) + link.fock([0, 1])).unit()
    end = qutip.mesolve(link.hamiltonian, start, link.times, link.collapse, options=link.options)
    found = [2 * qutip.expect(c, end.final_state) for c in (*link.a, *link.b, *link.buffers)]
    times, couplings, network = parts(protocol)
    np.testing.assert_allclose(found, reference.green(times, couplings, **network)[:, 1], atol=1e-5)


def test_amplitudes_in_qutip_follow_scipys_greens_function(messy):
    link = jc.to_qutip(messy, levels=2, excitations=1)
    state = final_state(link, (link.fock([0, 0]) + link.fock([0, 1])).unit())
    np.testing.assert_allclose(
        [2 * qutip.expect(b, state) for b in link.b], reference.replay(messy)[0][:, 1], atol=2e-6
    )


def test_a_qobj_is_a_target(hadamard):
    assert jc.simulate(hadamard.pulses, qutip.gates.snot()).fidelity == pytest.approx(
        hadamard.fidelity
    )
