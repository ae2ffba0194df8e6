"""The commands `list` and `init`."""

from pathlib import Path

from rich.console import Console
from rich.table import Table

from ..scenarios import catalog
from ..scenarios.formats.document import Document
from ..scenarios.kinds.common import stored_as
from ..scenarios.loading import ScenarioFile
from ..sim.model.errors import InputError


def show_catalogue() -> None:
    """Print the name, kind and description of every scenario in the catalogue."""
    table = Table("name", "kind", "description", box=None, pad_edge=False)
    table.columns[0].no_wrap = table.columns[1].no_wrap = True
    for name, path in catalog.entries().items():
        data = Document(path).data
        table.add_row(name, data["kind"], data["description"])
    console = Console(markup=False, highlight=False)
    console.print(table)
    console.print(
        "\nStart with duopoly, spatial-market or day-ahead: equiplay run NAME, or equiplay init NAME."
    )


def copy_scenario(name: str) -> None:
    """Copy a catalogue scenario and its tables into the working directory, unless one of the files exists."""
    path = catalog.named(name)
    file = ScenarioFile(path)
    file.read()
    sources = {path.name: path.read_bytes(), **dict(file.tables.values())}
    for written in sources:
        if Path(written).exists():
            raise InputError(
                "it exists already, so nothing was written. Move it, or use another directory.",
                source=written,
            )
    for written, content in sources.items():
        for target, each in stored_as(written, content).items():
            Path(target).parent.mkdir(exist_ok=True)
            with Path(target).open("xb") as copy:
                copy.write(each)
    print(f"Wrote {', '.join(sources)}. Run it with: equiplay run {path.name}")
