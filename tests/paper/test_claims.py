"""The paper's claims, at small size; and why some of them fail."""

import csv

import jax
import numpy as np
import pytest
from matplotlib.image import imread

import jaxcascade as jc
from jaxcascade.paper import FIGURES


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("figures")


@pytest.fixture
def table(cli, folder):
    """Columns of a figure's CSV, from the rows that match."""

    def select(figure, *columns, **wanted):
        if not (folder / f"{figure}.csv").exists():
            cli(["paper", figure, "--quick", "--out", str(folder)])
        rows = csv.DictReader((folder / f"{figure}.csv").read_text().splitlines())
        rows = [row for row in rows if all(row[key] == str(value) for key, value in wanted.items())]
        assert rows
        return np.squeeze([[float(row[column]) for row in rows] for column in columns])

    return select


@pytest.mark.slow
@pytest.mark.parametrize("name", FIGURES)
def test_each_figure_comes_with_its_numbers(name, table, folder):
    table(name)
    assert imread(folder / f"{name}.png").std() > 0.05


@pytest.mark.slow
def test_wave_packets_hold_one_photon_each(table):
    t, *fluxes = table("fig2", "t", "flux_from_A1", "flux_from_A2", unitary="swap")
    np.testing.assert_allclose(np.trapezoid(fluxes, t), 1, atol=1e-3)


@pytest.mark.slow
def test_the_duration_grows_linearly_whatever_the_unitary(table):
    durations = [
        table("fig3", "duration", panel="a, b", unitary=u, delta=2)
        for u in ("transfer", "Hadamard", "random")
    ]
    assert (np.ptp(durations, axis=0) < 0.1 * np.mean(durations, axis=0)).all()
    (at_2, at_4), at_8 = durations[2], table("fig3", "t", panel="c")[-1]
    assert (at_8 - at_4) / 4 == pytest.approx((at_4 - at_2) / 2, rel=0.2)


@pytest.mark.slow
def test_a_smaller_delta_is_shorter_all_the_way_to_zero(table):
    assert (np.diff(table("fig3", "duration", panel="a, b", unitary="transfer", modes=4)) > 0).all()


@pytest.mark.slow
def test_noise_costs_its_strength_times_the_duration(table):
    for bandwidth, tolerance in ((1.0, 0.1), (10.0, 0.02)):
        strength, duration, mean, nominal = table(
            "fig4", "strength", "duration", "mean", "nominal", panel="a", bandwidth=bandwidth
        )
        np.testing.assert_allclose(np.log(nominal / mean), strength * duration, rtol=tolerance)
    # So the infidelity grows less than linearly, but only through its offset and its ceiling.
    assert (np.diff(np.log(1 - mean)) < np.diff(np.log(strength))).all()


@pytest.mark.slow
def test_fast_noise_scatters_less_but_harms_nearly_as_much(table):
    mean, std, nominal = table("fig4", "mean", "std", "nominal", panel="a", strength=1e-3)
    assert std[2] < std[0] / 5
    assert 0.75 < (nominal - mean)[2] / (nominal - mean)[0] < 1


@pytest.mark.slow
def test_trimming_the_window_costs_little_until_the_shortest(table):
    (whole, trimmed, shortest) = (
        table("window", "t", "fidelity", window=name) for name in ("whole", "trimmed", "shortest")
    )
    assert trimmed[1, -1] == pytest.approx(whole[1, -1], abs=1e-3)
    assert shortest[1, -1] == pytest.approx(0.99, abs=2e-4)
    assert np.ptp(shortest[0]) == pytest.approx(float(jc.design(np.eye(2)).duration), rel=0.03)


@pytest.mark.slow
def test_detunings_cost_neither_fidelity_nor_time(table):
    detuned, resonant = (
        table("detuning", "t", "fidelity", case=case)[:, -1] for case in ("detuned", "resonant")
    )
    assert detuned[1] >= 0.999
    assert detuned[0] < 1.1 * resonant[0]


@pytest.mark.slow
def test_the_circulator_estimate_holds_for_small_loss_and_errs_low(table):
    np.testing.assert_allclose(
        *table("circulator", "fidelity", "estimate", circulator_loss=0.002), rtol=1e-4
    )
    fidelity, estimate = table(
        "circulator", "fidelity", "estimate", circulator_loss=0.1, unitary="swap"
    )
    assert (fidelity > estimate).all()
    assert fidelity[0] > 0.5 > fidelity[1]  # N = 2 and N = 4


@pytest.mark.slow
def test_a_mirror_halves_the_circulator_loss(table):
    before_a_mirror, circulated = (
        table("circulator", "fidelity", circulator_loss=0.01, unitary="Hadamard", mirror=mirror)
        for mirror in (True, False)
    )
    np.testing.assert_allclose(
        np.log(circulated / 0.999) / np.log(before_a_mirror / 0.999), 2, rtol=0.01
    )


@pytest.mark.slow
def test_on_a_fixed_coarse_grid_identical_emitters_fail_first():
    """Why a search with a fixed step finds its best δ above zero."""

    def reached(delta, spacing):
        times = spacing * np.arange(768)
        emitters = jax.vmap(jc.LogisticEmitters(32, delta, center=6))(times)
        pulses = jc.dark_state(times, emitters, np.eye(32), form="implicit")
        return jc.fidelity(jc.transfer_matrix(pulses), np.eye(32))

    assert reached(0, 0.4) < 0.98
    assert reached(0.1, 0.4) > 0.99
    assert reached(0, 0.2) > 0.99
