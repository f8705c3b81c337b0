from pathlib import Path
from typing import Any

import click

import jaxcascade as jc

from . import options
from .delivery import deliver
from .runtime import Outcome, command


@command
@click.argument("target")
@click.option("--fidelity", default=0.99, help="The goal, for the network without its losses.")
@click.option("--delta", type=float, help="Spread of the emitters' heights.  [default: 2]")
@click.option("--tau", type=float, help="Their rise time.  [default: 1, raised if need be]")
@click.option("--center", type=float, help="Time from the start to the middle of their rise.")
@click.option("--duration", type=float, help="Fix the duration.")
@click.option(
    "--form",
    type=click.Choice(["explicit", "implicit"]),
    default="explicit",
    help="Of the recursion.",
)
@options.hardware
@options.out
@options.plot
def design(
    target: str, hardware: options.Hardware, out: Path | None, plot: Path | None, **settings: Any
) -> Outcome:
    """Find the paper's pulses for a unitary."""
    from ..dynamics.replays import compiling_meanwhile

    options.spare_inputs(out, target)
    unitary = jc.load_target(target)
    # Imports come first, since two threads that import the same modules can wait for each other.
    verb, network = jc.design, hardware.network(len(unitary))
    with compiling_meanwhile(network, len(unitary)):
        protocol = verb(unitary, network=network, **settings)
    return deliver(protocol, hardware.device, out, plot)


design.epilog = options.TARGET_HELP
