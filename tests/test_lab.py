"""Devices, and the waveforms that they play."""

import contextlib
import dataclasses
from pathlib import Path

import numpy as np
import pytest
import reference
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import jaxcascade as jc
from jaxcascade.io.device_files import parse_device
from jaxcascade.io.files import parse_protocol

TOML = "linewidth_mhz = [8.9, 6.2]  # kappa / 2π\nt1_us = 12.5\narrival_ns = [0, 28]\n"
CHIP = jc.Device(
    linewidth_mhz=[10, 8, 9, 7],
    t1_us=20,
    detuning_mhz=[1, -2, 0.5, 3],
    channel_loss=0.1,
    circulator_loss=0.01,
    sample_rate_gsps=0.5,
    arrival_ns=[0, 0.5, 27.5, 28],
    frequency_ghz=8.4062,
)


@pytest.fixture(scope="module")
def gate():
    return jc.design(jc.unitaries.haar(2, seed=3), network=CHIP)


def test_lab_units_become_units_of_the_widest_linewidth():
    device = jc.Device(linewidth_mhz=[8, 2], t1_us=[10, np.inf], detuning_mhz=[0, -4])
    network, gamma_max = device.network(1), 2 * np.pi * 8e6
    np.testing.assert_allclose(network.max_coupling, [1, 0.5])
    np.testing.assert_allclose(network.detunings, [0, -0.5])
    np.testing.assert_allclose(network.decay, [1 / 10e-6 / gamma_max, 0], atol=1e-13)
    assert device.ns(3) == pytest.approx(3e9 / gamma_max)


@pytest.mark.parametrize(
    "data",
    [
        TOML.replace("\n", "\r\n").encode("utf-8-sig"),
        TOML.encode("utf-16"),
        TOML.replace("π", "µ").encode("cp1252"),
        b'"linewidth_mhz = [8.9, 6.2]",,\nt1_us = 12.5,,\n,,\narrival_ns = [0, 28],\n',
        b"linewidth_mhz = [8,9; 6,2];\nT1_us = 12,5;\narrival_ns = [0; 28]",
        "linewidth_mhz = [\n  8.9,\n  6.2,\n]\nt1_us\u00a0= “12.5”\narrival_ns = [0,28]".encode(),
    ],
)
def test_device_files_as_editors_and_spreadsheets_leave_them(data):
    assert parse_device(data) == jc.Device(linewidth_mhz=[8.9, 6.2], t1_us=12.5, arrival_ns=[0, 28])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("linewidth = 6", "unknown key 'linewidth'; did you mean linewidth_mhz"),
        ("t1_us = 6", "needs the key linewidth_mhz"),
        ("linewidth_mhz = 6.2e6", "the unit is MHz"),
        ("linewidth_mhz = 6\nt1_us = 12e-6", "the unit is µs"),
        ("linewidth_mhz = 6\nchannel_loss = 22.3", "not per cent"),
        (
            "linewidth_mhz = [6, 7]\narrival_ns = [0, 1, 2, 3]",
            "linewidth_mhz has 2, arrival_ns has 4",
        ),
        ("linewidth_mhz = 6\narrival_ns = [28, 0]", "must not decrease"),
        ("linewidth_mhz = [8,9, 6,2]", "decimal commas"),
        ("linewidth_mhz = 1,200", "decimals or thousands"),
        ("linewidth_mhz = 6\narrival_ns = 0,28", "list in brackets"),
        ("linewidth_mhz = true", "real numbers"),
        ("linewidth_mhz 6", "not valid TOML"),
    ],
)
def test_bad_devices(text, message):
    with pytest.raises(jc.InputError, match=message):
        parse_device(text.encode())


@given(
    st.lists(st.sampled_from([*TOML.split(" "), *"[]{},;=\"'\n#.-", "inf", "1e999", "1979-05-27"]))
)
def test_any_text_gives_a_device_or_our_error(words):
    with contextlib.suppress(jc.InputError):
        assert parse_device("".join(words).encode()).ns(1) > 0


def played_in_the_lab(waveforms):
    """G_BA in SI units, from the samples alone, with every delay and phase in the equations."""
    device, period = waveforms.device, 1e-9 / waveforms.device.sample_rate_gsps
    arrivals, duration = 1e-9 * np.array(device.arrival_ns), 1e-9 * waveforms.duration_ns
    full, detunings = (
        np.sqrt(2e6 * np.pi * np.array(device.linewidth_mhz)),
        2e6 * np.pi * np.array(device.detuning_mhz),
    )
    travelled = np.exp(2e9j * np.pi * device.frequency_ghz * (arrivals[:, None] - arrivals))
    tick = period / 4  # every arrival time is a whole number of ticks
    start, ticks, green = -4 * tick, round(duration / tick) + 12, np.eye(4)
    for t in start + tick * (np.arange(ticks) + 0.5):
        index = np.floor((t + arrivals) / period).astype(int)
        g = full * [
            column[k] if 0 <= k < len(column) else 0
            for column, k in zip(waveforms.iq.T, index, strict=True)
        ]
        m = reference.dense_m(g, detunings, 0, device.channel_loss, device.circulator_loss)
        green = scipy.linalg.expm(-m * travelled * tick) @ green
    # The modes turn and decay for the protocol's duration, not for the margins around it.
    after, before = (
        np.exp(1j * detunings * (start + ticks * tick - duration)),
        np.exp(-1j * detunings * start),
    )
    return (after[:, None] * green * before)[2:, :2] * np.exp(-duration / (2e-6 * device.t1_us))


def test_the_export_plays_the_target_in_the_lab(gate):
    waveforms = jc.export(gate, CHIP)
    transfer = played_in_the_lab(waveforms)
    assert np.abs(waveforms.iq).max() <= 1
    assert not waveforms.iq[:14, 3].any()
    np.testing.assert_allclose(transfer, jc.simulate(gate).transfer, atol=3e-3)
    np.testing.assert_allclose(transfer, jc.simulate(waveforms.played()).transfer, atol=1e-4)


def test_a_filter_rises_and_falls_exponentially():
    device = jc.Device(linewidth_mhz=1e3 / (2 * np.pi), sample_rate_gsps=2)  # 1/γ_max = 1 ns
    played = jc.export(
        jc.Pulses([0, 10], np.ones((2, 2))), device, lowpass_mhz=1e3 / (4 * np.pi)
    ).played()
    t = np.array([0.3, 4.1, 9.9, 12.0, 19.0])
    exact = -np.expm1(-np.minimum(t, 10) / 2) * np.exp(-np.maximum(t - 10, 0) / 2)
    np.testing.assert_allclose(played.pulses(t)[:, 1], exact, atol=2e-3)


@pytest.mark.parametrize("name", ["w.csv", "w.npz"])
def test_a_coarse_export_warns_and_its_file_replays_to_the_same_fidelity(gate, tmp_path, name):
    with pytest.warns(jc.Notice, match="short of the design"):
        waveforms = jc.export(gate, CHIP, bits=4, lowpass_mhz=15)
    np.testing.assert_allclose(waveforms.iq * 7, np.round(waveforms.iq * 7), atol=1e-14)
    assert np.abs(waveforms.iq).max() <= 1
    assert waveforms.fidelity < gate.fidelity - 0.002
    jc.save_waveforms(waveforms, tmp_path / name)
    again = jc.load_waveforms(tmp_path / name)
    np.testing.assert_array_equal(again.iq, waveforms.iq)
    assert (again.device, again.bits, again.lowpass_mhz) == (CHIP, 4, 15)
    assert jc.simulate(jc.load(tmp_path / name)).fidelity == pytest.approx(
        waveforms.fidelity, abs=1e-12
    )


@pytest.mark.parametrize("name", ["waveforms-v1.csv", "waveforms-v1.npz"])
def test_waveforms_of_format_1_open_whole(name):
    waveforms = jc.load_waveforms(Path(__file__).parent / "fixtures" / name)
    assert waveforms.device == jc.Device(
        linewidth_mhz=[40, 30],
        t1_us=12,
        channel_loss=0.2,
        sample_rate_gsps=0.5,
        arrival_ns=[0, 5],
        frequency_ghz=8.41,
    )
    assert (waveforms.bits, waveforms.lowpass_mhz) == (12, 400)
    assert waveforms.fidelity == pytest.approx(0.7867413899697197, abs=1e-8)  # as the file states


def test_waveforms_through_a_spreadsheet_and_cut_short():
    text = (Path(__file__).parent / "fixtures" / "waveforms-v1.csv").read_text()
    german = "".join(
        line.replace(",", ";").replace(".", ",") + ";;\r\n" for line in text.splitlines()
    )
    np.testing.assert_array_equal(
        *(parse_protocol(t.encode()).pulses.couplings for t in (text, german))
    )
    with pytest.raises(jc.InputError, match="truncated"):
        parse_protocol(text[: text.rindex("\n", 0, -1)].encode())


def test_pulses_for_other_hardware_are_not_exported_silently(designed, gate):
    with pytest.raises(jc.InputError, match="times its full coupling; design the pulses for this"):
        jc.export(designed, CHIP)
    with pytest.warns(jc.Notice, match="taking the phases as 0"):
        jc.export(gate, dataclasses.replace(CHIP, frequency_ghz=None))
    with pytest.warns(jc.Notice, match="detunings are not those"):
        jc.export(jc.Protocol(gate.pulses), CHIP)
