"""The command `sweep`: solve a scenario for every combination of grid values and seeds, into one table.

Each combination is a cell. Its result is saved as it arrives, so a repeated command solves only the cells
that are missing or have failed.
"""

import hashlib
import json
import math
import re
import sys
from collections import Counter
from contextlib import closing, suppress
from decimal import Decimal
from itertools import product
from pathlib import Path
from typing import Any

from ..agents.behaviors.registry import load_plugin
from ..agents.behaviors.shipping import PluginSources
from ..coordinators.nash.uniqueness import may_start_from_neighbours
from ..scenarios.formats.document import parse_yaml
from ..scenarios.formats.text import read_bytes, read_folder
from ..scenarios.kinds.common import stored_as
from ..scenarios.loading import Scenario, ScenarioFile
from ..sim.model.errors import InputError, RunError
from ..sim.model.result import Result, table_of
from ..sim.model.text import counted
from ..sim.record.checkpoints import write_atomically
from ..sim.record.directory import RunDirectory
from ..sim.record.events import CellFinished, Event
from ..sim.record.printed import PrintLimit
from ..sim.record.saved import parse_result, read_manifest
from ..sim.runtime.interface import Runtime
from .running import monitor_run, plugin_digests
from .sweep_cells import CellSolver, SweepCell, SweepJob, in_chains, measures, why_no_answer

MAX_CELLS = 100_000
"""A larger sweep is refused."""
_NUMBER = r"\s*(-?(?:\d+\.?\d*|\.\d+))\s*"


def sweep_scenario(
    file: ScenarioFile,
    axes: list[str],
    seeds: int | None,
    plugins: list[str],
    runtime: Runtime,
    workers: int | None,
    out: Path | None,
) -> int:
    """Solve the cells that the sweep's directory lacks, and write sweep.csv.

    `axes` holds the `--grid` arguments, and `seeds` counts consecutive seeds from the scenario's own. The
    exit code that is returned is 0 if every cell has an answer, 130 if some were not run, and otherwise 1.
    """
    grid, scenario = dict(map(_parse_axis, axes)), file.read()
    if len(grid) < len(axes) or "seed" in grid or not (grid or seeds):
        raise InputError(
            "give each key once as --grid KEY.PATH=VALUES, and the seeds as --seeds N.", source="--grid"
        )
    if (count := math.prod(map(len, grid.values())) * (seeds or 1)) > MAX_CELLS:
        raise InputError(f"a sweep has at most {MAX_CELLS:,} cells, and this one {count:,}.", source="--grid")
    _check_grid(file, grid)
    renamed, extras = _files_in_grid(file.document.path.parent, grid)
    files = file.files()
    cells = []
    for values in product(*grid.values()):
        overrides = dict(zip(grid, values, strict=True))
        for_worker = {
            key: renamed.get(each, each) if isinstance(each, str) else each for key, each in overrides.items()
        }
        for seed in range(scenario.seed, scenario.seed + (seeds or 1)):
            label = _label(overrides | ({"seed": seed} if seeds else {}))
            cells.append(SweepCell(overrides, seed, for_worker, label))
    modules = [load_plugin(each) for each in plugins]
    title = scenario.game.name or file.document.path.stem
    with closing(_open_directory(out, file, files, title, grid)) as directory:
        folder = _cells_folder(directory, plugin_digests(plugins))
        folder.mkdir(exist_ok=True)
        for name, content in extras.items():
            (directory.path / name).parent.mkdir(exist_ok=True)
            write_atomically(directory.path / name, content)
        results = ((cell, _saved_result(folder, cell)) for cell in cells)
        pending = [cell for cell, result in results if result is None or result.status == "failed"]
        solver = CellSolver(PluginSources.of_modules(modules), modules, files | extras, renamed)
        job = SweepJob(
            solver, in_chains(pending, _starts_warm(scenario, grid)), workers, len(cells) - len(pending)
        )
        with suppress(KeyboardInterrupt), monitor_run(directory, title) as (listen, stop):

            def listener(event: Event) -> None:
                if isinstance(event, CellFinished):
                    write_atomically(folder / f"{event.name}.json", event.document.encode())
                else:
                    listen(event)

            try:
                if pending:
                    runtime.run(job, PrintLimit(listener), stop)
            except RunError as error:
                advice = (
                    f"The finished cells are saved. The same command with --out {directory.path} goes on."
                )
                raise RunError(f"{error}. {advice}") from None
        results = [(cell, _saved_result(folder, cell)) for cell in cells]
        columns = [*grid, "seed", "status", "level", "measure", "value", "message"]
        rows = [row for cell, result in results if result for row in _table_rows(cell, result)]
        directory.write_table("sweep", table_of(columns, rows))
        directory.log.info("finished")
    statuses = Counter(result.status if result else "not run" for _, result in results)
    counts = ", ".join(f"{count:,} {status}" for status, count in statuses.items())
    before = f"; {job.skipped:,} {'was' if job.skipped == 1 else 'were'} done before" * bool(job.skipped)
    print(f"{counted(len(cells), 'cell')}: {counts}{before}.")
    for cell, result in [each for each in results if each[1] and not each[1].ok][:3]:
        print(f"{cell.label}: {result and why_no_answer(result)}")
    print(f"Saved in {directory.path / 'sweep.csv'}", file=sys.stderr)
    return 130 if statuses["not run"] else 0 if all(result and result.ok for _, result in results) else 1


def _label(values: dict[str, Any]) -> str:
    """A cell's values, as in `radius=0.5, seed=3`. Keys go by their last parts, if those differ."""
    endings = [key.rpartition(".")[2] for key in values]
    keys = endings if len(set(endings)) == len(endings) else values
    texts = (each if isinstance(each, str) else json.dumps(each) for each in values.values())
    return ", ".join(f"{key}={text}" for key, text in zip(keys, texts, strict=True))


def _files_in_grid(folder: Path, grid: dict[str, list[Any]]) -> tuple[dict[str, str], dict[str, bytes]]:
    """Find the grid's values that name a table, or a folder of tables, relative to `folder`.

    Returns the name under which workers get each, which depends on its content, and the files to send.
    """
    renamed, files = {}, {}
    texts = {
        each for values in grid.values() for each in values if isinstance(each, str) and 0 < len(each) < 200
    }
    for written in sorted(texts):
        if (path := folder / written).is_file():
            content, suffix = read_bytes(path), path.suffix
        elif path.is_dir() and written in grid.get("network", ()):
            content, suffix = read_folder(path), ""
        else:
            continue
        digest = hashlib.sha256(written.encode())
        for name, each in stored_as("", content).items():
            digest.update(name.encode() + each)
        renamed[written] = f"table-{digest.hexdigest()[:8]}{suffix}"
        files |= stored_as(renamed[written], content)
    return renamed, files


def _starts_warm(scenario: Scenario, grid: dict[str, list[Any]]) -> bool:
    """Whether cells should try to start from their neighbours. A study of methods or behaviours does not."""
    if any({"method", "behavior", "series", "kind"} & set(key.split(".")) for key in grid):
        return False
    with suppress(InputError):  # the cells report it, unless their values remove it
        return may_start_from_neighbours(scenario.game, scenario.method)
    return False


def _table_rows(cell: SweepCell, result: Result) -> list[tuple[Any, ...]]:
    """Return a cell's rows of sweep.csv: one for each measure, or a single one if it has no answer."""
    values = cell.overrides.values()
    keys = [each if isinstance(each, int | float | str) else json.dumps(each) for each in values]
    outcome = (*keys, cell.seed, result.status, result.certificate.level)
    message = "" if result.ok else result.message
    return [(*outcome, *measure, message) for measure in list(measures(result)) or [("", None)]]


def _parse_axis(text: str) -> tuple[str, list[Any]]:
    """Parse a `--grid` argument into its key and values. A range FIRST:LAST:STEP includes its end."""
    key, _, values = text.partition("=")
    flag = f"--grid {text:.60}"
    if found := re.fullmatch(":".join([_NUMBER] * 3), values):
        first, last, step = map(Decimal, found.groups())
        count = int((last - first) / step) + 1 if step > 0 and last >= first else 0
        convert = float if "." in values else int
        listed = [convert(first + at * step) for at in range(min(count, MAX_CELLS + 1))]
    else:
        listed = parse_yaml(values if values.lstrip().startswith("[") else f"[{values}]", flag)
    if not listed or not isinstance(listed, list) or len({json.dumps(each) for each in listed}) < len(listed):
        raise InputError(
            "write KEY.PATH=1,2,3 with distinct values, or KEY.PATH=FIRST:LAST:STEP.", source=flag
        )
    return key.strip(), listed


def _check_grid(file: ScenarioFile, grid: dict[str, list[Any]]) -> None:
    """Raise an `InputError` for a grid that will probably fail in every cell, as with a misspelt key.

    That is assumed if the scenario is invalid with all first values and with all last values, and either the
    two errors are the same or no key has more than two values.
    """
    errors = []
    for place in (0, -1):
        trial = file.copy()
        try:
            for key, values in grid.items():
                trial.document.override(key, values[place], f"--grid {key}")
            trial.read()
            return
        except InputError as error:
            errors.append(error)
    if all(len(values) <= 2 for values in grid.values()) or errors[0].problem == errors[1].problem:
        raise errors[0]


def _open_directory(
    out: Path | None, file: ScenarioFile, files: dict[str, bytes], title: str, grid: dict[str, Any]
) -> RunDirectory:
    """Create the sweep's directory, or reopen it if it holds a sweep of the same input files.

    Its default name depends on those files and on the grid's keys, so a repeated command finds it again.
    """
    digests = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    digest = hashlib.sha256(json.dumps([digests, list(grid)]).encode()).hexdigest()[:8]
    path = out or Path("runs") / f"sweep-{file.document.path.stem}-{digest}"
    if not (path / "run.json").exists():
        directory = RunDirectory.create(path, "", files, title=title, grid=grid)
        directory.log.info("started")  # so that the sweep's time includes the start of Ray
        return directory
    manifest = read_manifest(path)
    if "grid" not in manifest or manifest["inputs"] != digests:
        raise InputError(
            "it holds another run, or a sweep of another scenario. Give --out a new directory.",
            source=str(path),
        )
    directory = RunDirectory.reopen(path)
    directory.write_manifest(manifest | {"grid": grid})
    directory.log.info("resumed")
    return directory


def _cells_folder(directory: RunDirectory, plugins: list[str]) -> Path:
    """Return the folder of the cells' results for the plug-ins with these digests.

    Changed plug-ins get a folder of their own, so that no table mixes the results of two versions.
    """
    manifest = read_manifest(directory.path)
    if "plugins" not in manifest:
        directory.write_manifest(manifest | {"plugins": plugins})
    if manifest.get("plugins", plugins) == plugins:
        return directory.path / "cells"
    name = f"cells-{hashlib.sha256(json.dumps(plugins).encode()).hexdigest()[:8]}"
    print(f"The plug-ins have changed, so the table takes only their own cells, in {name}/.", file=sys.stderr)
    return directory.path / name


def _saved_result(folder: Path, cell: SweepCell) -> Result | None:
    """Return a cell's saved result, or None if it is missing or damaged."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return parse_result(json.loads((folder / f"{cell.name}.json").read_bytes()))
    return None
