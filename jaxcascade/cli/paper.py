from pathlib import Path

import click

from ..paper import FIGURES, reproduce
from .runtime import Outcome, command


@command
@click.argument("figure", type=click.Choice([*FIGURES, "all"]))
@click.option("--quick", is_flag=True, help="Fewer modes and samples.")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="figures",
    metavar="FOLDER",
    help="Where to write.",
)
def paper(figure: str, quick: bool, out: Path, progress: bool) -> Outcome:
    """Redraw a figure of the paper, as NAME.png and NAME.csv."""
    outcome = Outcome()
    for name in FIGURES if figure == "all" else [figure]:
        for path in reproduce(name, out, quick=quick, progress=progress):
            outcome.wrote(path)
    return outcome
