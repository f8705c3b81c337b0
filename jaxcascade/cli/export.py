import zipfile
from pathlib import Path

import click

import jaxcascade as jc

from . import options
from .runtime import Outcome, command


@command
@click.argument("pulses")
@click.option("--device", metavar="FILE", required=True, help="The device's TOML file.")
@click.option("--out", type=options.DATA_FILE, required=True, help="The waveforms (.csv or .npz).")
@options.target
@click.option("--bits", type=int, help="Round I and Q to this depth.")
@click.option(
    "--lowpass-mhz", type=float, help="Replay through a first-order filter with this cutoff."
)
@options.plot
def export(
    pulses: str,
    device: str,
    out: Path,
    target: str | None,
    bits: int | None,
    lowpass_mhz: float | None,
    plot: Path | None,
    progress: bool,
) -> Outcome:
    """Write I and Q for an instrument, with the fidelity as played."""
    chip, stored = jc.load_device(device), jc.load(pulses)
    options.spare_inputs(out, pulses, target)
    unitary = stored.target if target is None else jc.load_target(target)
    # A pulse CSV does not say what it was made for; it is taken to be this device.
    network = chip if stored.target is None and not zipfile.is_zipfile(pulses) else stored.network
    protocol = jc.Protocol(stored.pulses, unitary, network)
    waveforms = jc.export(protocol, chip, bits=bits, lowpass_mhz=lowpass_mhz)
    jc.save_waveforms(waveforms, out)

    outcome = Outcome()
    outcome.add_duration(protocol, chip)
    count = len(waveforms.iq)
    outcome.add("samples", count, f"{count} at {chip.sample_rate_gsps:g} GS/s")
    if unitary is None:
        outcome.add("fidelity", None, "unknown without --target")
    else:
        from ..dynamics.simulate import replay

        designed = replay(protocol.pulses, unitary, chip.network(protocol.modes), progress)
        outcome.add_fidelity("fidelity", waveforms.fidelity)
        outcome.add_fidelity("design_fidelity", designed.fidelity)
    outcome.wrote(out)
    if plot:
        jc.plot.save(jc.plot.waveforms(waveforms)[0], plot)
        outcome.wrote(plot)
    return outcome


export.epilog = options.PULSES_HELP
