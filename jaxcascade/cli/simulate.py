from pathlib import Path

import click

import jaxcascade as jc

from . import options
from .runtime import Outcome, command


@command
@click.argument("pulses")
@options.target
@options.method(default="diffrax")
@options.hardware
@options.plot
def simulate(
    pulses: str,
    target: str | None,
    method: str,
    hardware: options.Hardware,
    plot: Path | None,
    progress: bool,
) -> Outcome:
    """Replay pulses, and say where the infidelity comes from."""
    from ..dynamics.replays import announced_times

    protocol = hardware.load(pulses, target)
    times = announced_times(protocol.modes) if method == "diffrax" else None
    run = jc.simulate(protocol, method=method, times=times, progress=progress)
    outcome = Outcome()
    outcome.add_duration(protocol, hardware.device)
    outcome.add_fidelity("fidelity", float(run.fidelity))
    if run.error_estimate is not None:
        outcome.add("steps", run.steps)
        outcome.add("error_estimate", float(run.error_estimate), f"{run.error_estimate:.1e}")
    else:
        outcome.data["budget"] = parts = run.budget.as_dict()
        outcome.lines.append(f"{'infidelity':<20}{1 - float(run.fidelity):.3e}")
        for label, part in zip(run.budget.labels(), parts.values(), strict=True):
            outcome.lines.append(f"  {label:<18}{part:.3e}")
    entries = run.transfer.tolist()
    outcome.data["transfer_re"] = [[entry.real for entry in row] for row in entries]
    outcome.data["transfer_im"] = [[entry.imag for entry in row] for row in entries]
    if plot:
        jc.plot.save(jc.plot.overview(protocol), plot)
        outcome.wrote(plot)
    return outcome


simulate.epilog = f"{options.PULSES_HELP} {options.TARGET_HELP}"
