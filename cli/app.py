"""The commands and their flags. Each imports what it needs when it runs, so that `--help` is quick."""

import gc
import io
import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from .signals import signals_as_interrupts

app = typer.Typer(
    help="Find and certify equilibria of markets with strategic players.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


class RuntimeName(StrEnum):
    """The values of `--runtime`."""

    ray = "ray"
    local = "local"


ScenarioArgument = Annotated[
    str, typer.Argument(help="A scenario file, or a name from the catalogue.", show_default=False)
]
MethodOption = Annotated[str | None, typer.Option(metavar="NAME", help="Replaces method.name.")]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY.PATH=VALUE", help="Overrides one entry; VALUE is YAML. Repeatable."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else, on standard output.")]
RuntimeOption = Annotated[RuntimeName, typer.Option(help="Run on Ray actors, or in this process.")]
AddressOption = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT", help="A Ray cluster to run on; or ray://HOST:PORT, or auto."),
]
CoresOption = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Reserves N of the cluster's cores; it may scale up.")
]
WaitOption = Annotated[
    float, typer.Option(min=0, metavar="SECONDS", help="The longest wait for the cluster's cores.")
]
ActorsOption = Annotated[int | None, typer.Option(min=1, metavar="N", help="The number of worker actors.")]
PluginOption = Annotated[
    list[str] | None,
    typer.Option("--plugin", metavar="FILE_OR_MODULE", help="Loads your own behaviours. Repeatable."),
]
CheckpointOption = Annotated[
    float, typer.Option(min=0, metavar="SECONDS", help="The time between checkpoints.")
]
RunArgument = Annotated[Path, typer.Argument(help="A run directory.", show_default=False)]


@contextmanager
def _gc_frozen() -> Iterator[None]:
    """Pause the garbage collector, and exempt all objects from later collections when the block ends.

    What imports create is never freed, and scanning it slows a small run.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"equiplay {version('equiplay')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Options that come before a command."""


@app.command()
def run(
    scenario: ScenarioArgument,
    method: MethodOption = None,
    overrides: SetOption = None,
    runtime: RuntimeOption = RuntimeName.ray,
    address: AddressOption = None,
    cores: CoresOption = None,
    wait: WaitOption = 600.0,
    actors: ActorsOption = None,
    seed: Annotated[
        int | None, typer.Option(min=0, metavar="N", help="Replaces the scenario's seed.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The run directory; by default a new one in runs/.")
    ] = None,
    start: Annotated[
        Path | None, typer.Option(metavar="RUN", help="A run directory, a result or a profile to start from.")
    ] = None,
    plugins: PluginOption = None,
    checkpoint_every: CheckpointOption = 3.0,
    as_json: JsonOption = False,
) -> None:
    """Solve or simulate a scenario, and certify the outcome."""
    with _gc_frozen():
        from .inputs import open_scenario
        from .running import RunSettings, run_scenario
        from .runtimes import RuntimeFlags

    settings = RunSettings(RuntimeFlags(runtime, address, cores, wait), actors, checkpoint_every, as_json)
    file = open_scenario(scenario, overrides, method, seed, plugins)
    raise typer.Exit(run_scenario(file, out, plugins or [], settings, start))


@app.command()
def resume(
    run: RunArgument,
    rounds: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Extends a simulation to N rounds in total.")
    ] = None,
    overrides: SetOption = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A new directory for a simulation to go on in.")
    ] = None,
    runtime: Annotated[
        RuntimeName | None, typer.Option(help="Run on Ray actors, or in this process; by default as before.")
    ] = None,
    address: AddressOption = None,
    cores: CoresOption = None,
    wait: WaitOption = 600.0,
    actors: ActorsOption = None,
    plugins: PluginOption = None,
    checkpoint_every: CheckpointOption = 3.0,
    as_json: JsonOption = False,
) -> None:
    """Continue a run from its last checkpoint, or branch a simulation with --set and --out."""
    from .running import RunSettings, resume_run
    from .runtimes import RuntimeFlags

    settings = RunSettings(RuntimeFlags(runtime, address, cores, wait), actors, checkpoint_every, as_json)
    if overrides or out:
        from .branching import branch_run

        raise typer.Exit(branch_run(run, overrides or [], out, rounds, plugins or [], settings))
    raise typer.Exit(resume_run(run, rounds, plugins, settings))


@app.command()
def sweep(
    scenario: ScenarioArgument,
    grid: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY.PATH=VALUES", help="1,2,3 or FIRST:LAST:STEP. Repeatable."),
    ] = None,
    seeds: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Runs N consecutive seeds, from the scenario's.")
    ] = None,
    method: MethodOption = None,
    overrides: SetOption = None,
    runtime: RuntimeOption = RuntimeName.ray,
    address: AddressOption = None,
    cores: CoresOption = None,
    wait: WaitOption = 600.0,
    actors: ActorsOption = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The sweep's directory. Finished runs are skipped.")
    ] = None,
    plugins: PluginOption = None,
) -> None:
    """Run every combination of grid values and seeds into one table."""
    from .inputs import open_scenario
    from .runtimes import RuntimeFlags
    from .sweep import sweep_scenario

    flags = RuntimeFlags(runtime, address, cores, wait)
    file = open_scenario(scenario, overrides, method, plugins=plugins)
    with flags.connected() if flags.kind == "cluster" else nullcontext(flags.runtime) as where:
        code = sweep_scenario(file, grid or [], seeds, plugins or [], where, actors, out)
    raise typer.Exit(code)


@app.command()
def watch(run: RunArgument) -> None:
    """Show the live view of a run that another terminal started."""
    from .watching import watch_run

    raise typer.Exit(watch_run(run))


@app.command()
def report(
    run: RunArgument,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A new file; by default report.html in the run.")
    ] = None,
) -> None:
    """Write a run or a sweep as one HTML page with plots."""
    from .report import write_report

    print(write_report(run, out))


@app.command()
def certify(
    scenario: ScenarioArgument,
    profile: Annotated[
        Path,
        typer.Argument(help="YAML or JSON: player -> variable -> value, or a result.", show_default=False),
    ],
    overrides: SetOption = None,
    tolerance: Annotated[
        float | None, typer.Option(metavar="SHARE", help="Replaces method.gap_tolerance.")
    ] = None,
    runtime: RuntimeOption = RuntimeName.local,
    address: AddressOption = None,
    cores: CoresOption = None,
    wait: WaitOption = 600.0,
    as_json: JsonOption = False,
) -> None:
    """Check whether a given profile is an equilibrium."""
    from .inputs import open_scenario
    from .profiles import certify_profile
    from .runtimes import RuntimeFlags

    file = open_scenario(scenario, overrides)
    where = RuntimeFlags(runtime, address, cores, wait).runtime
    raise typer.Exit(certify_profile(file, profile, tolerance, where, as_json))


@app.command()
def evaluate(
    scenario: ScenarioArgument,
    profile: Annotated[
        Path, typer.Argument(help="A run directory, a result or a profile.", show_default=False)
    ],
    table: Annotated[
        Path | None, typer.Argument(help="A CSV of scenarios; by default the game's own.")
    ] = None,
    overrides: SetOption = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A new CSV for every scenario's payoffs.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Evaluate fixed decisions on a table of scenarios."""
    from .inputs import open_scenario
    from .profiles import evaluate_profile

    raise typer.Exit(evaluate_profile(open_scenario(scenario, overrides), profile, table, out, as_json))


@app.command()
def validate(
    scenario: ScenarioArgument,
    method: MethodOption = None,
    overrides: SetOption = None,
    plugins: PluginOption = None,
) -> None:
    """Check a scenario for errors without running it."""
    from .inputs import open_scenario, prepare_run

    game = prepare_run(open_scenario(scenario, overrides, method, plugins=plugins), None)[0].game
    print(f"{scenario} is valid. {game.summary()}")


@app.command("list")
def list_catalogue() -> None:
    """List the scenarios in the catalogue."""
    from .catalogue import show_catalogue

    show_catalogue()


@app.command()
def init(name: Annotated[str, typer.Argument(help="A name from the catalogue.", show_default=False)]) -> None:
    """Copy a catalogue scenario and its tables into this directory."""
    from .catalogue import copy_scenario

    copy_scenario(name)


@app.command()
def schema() -> None:
    """Print the JSON Schema of scenario files."""
    from ..scenarios.schema import json_schema

    print(json.dumps(json_schema(), indent=2))


def main() -> None:
    """Run the command line.

    An exception is printed without its traceback unless EQUIPLAY_DEBUG is set. The exit code is then 2 for an
    `InputError`, and 1 for any other.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with signals_as_interrupts():
            app(prog_name="equiplay")
    except Exception as error:
        from ..sim.model.errors import EquiplayError, InputError

        if os.environ.get("EQUIPLAY_DEBUG"):
            raise
        expected = isinstance(error, EquiplayError | OSError)
        text = error if expected else f"{type(error).__name__}: {error} (set EQUIPLAY_DEBUG=1 to see where)"
        print(f"error: {text}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
