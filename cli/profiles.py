"""The commands `certify` and `evaluate`, which take a profile from a file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..coordinators.api import certify, evaluate
from ..coordinators.common.given_profile import Evaluator
from ..coordinators.kinds import evaluator_of
from ..coordinators.options import GAP_TOLERANCE
from ..scenarios.formats.document import Document
from ..scenarios.formats.tables import table_from_bytes
from ..scenarios.formats.text import read_bytes
from ..scenarios.formulas.names import find_header
from ..scenarios.loading import ScenarioFile
from ..sim.model.errors import InputError, within
from ..sim.model.game import Game
from ..sim.model.result import to_json
from ..sim.model.uncertainty import Scenarios
from ..sim.record.tidy import write_table
from ..sim.runtime.interface import Runtime
from .inputs import prepare_run
from .output import stdout_to_stderr
from .printing import console, print_certificate, print_evaluation


def certify_profile(
    file: ScenarioFile, profile: Path, tolerance: float | None, runtime: Runtime, as_json: bool
) -> int:
    """Check the profile in a file, and print its certificate.

    Return 0 if it is certified, and otherwise 1.
    """
    scenario = file.read()
    if tolerance is not None and not 0 < tolerance < 1:
        raise InputError("it must lie between 0 and 1.", source="--tolerance")
    with _read_strategies(profile) as strategies, stdout_to_stderr():
        certificate = certify(
            scenario.game,
            strategies,
            tolerance=tolerance or getattr(scenario.method, "gap_tolerance", GAP_TOLERANCE),
            seed=scenario.seed,
            branch_budget=getattr(scenario.method, "branch_budget", None),
            runtime=runtime,
        )
    if as_json:
        print(to_json(kind=scenario.game.kind, certificate=certificate))
    else:
        print_certificate(console(), certificate)
    return 0 if certificate.level in ("global", "local") else 1


def evaluate_profile(
    file: ScenarioFile, profile: Path, table: Path | None, out: Path | None, as_json: bool
) -> int:
    """Evaluate a profile on the scenarios in the CSV `table`, or on the game's own, and print a summary.

    `out` is a new CSV for the values by scenario. Return 1 if some scenario is infeasible, and otherwise 0.
    """
    scenario = prepare_run(file, None)[0]
    game = scenario.game
    try:
        evaluator = evaluator_of(game)
    except InputError as error:
        raise InputError(error.problem, source=str(file.document.path)) from None
    if out is not None and (out.exists() or not out.parent.is_dir()):
        raise InputError("give --out a new file in a directory that exists.", source=str(out))
    columns = None if table is None else _read_scenarios(table, game, evaluator)
    with _read_strategies(profile) as strategies, stdout_to_stderr():
        evaluation = evaluate(game, strategies, columns, alpha=getattr(scenario.method, "alpha", 1.0))
    if as_json:
        summary = {key: value for key, value in vars(evaluation).items() if key != "table"}
        print(to_json(kind=game.kind, **summary))
    else:
        print_evaluation(console(), evaluation)
    if out is not None:
        with out.open("x", encoding="utf-8", newline="") as saved:
            write_table(saved, evaluation.table)
    return 1 if evaluation.infeasible else 0


def _read_scenarios(path: Path, game: Game, evaluator: Evaluator) -> dict[str, Any]:
    """Read a CSV of scenarios into columns under the game's own names, and check that they fit the game."""
    table = table_from_bytes(read_bytes(path), str(path))
    for name in ("probability", *evaluator.columns(game)):
        if (key := find_header(name, [*table.columns, *table.unreadable])) in table.unreadable:
            raise table.unreadable[key]
        if key is not None:
            table.columns[name] = table.columns.pop(key)
    try:
        evaluator.check(game, Scenarios.of(table.columns))
    except InputError as error:
        raise InputError(error.problem, source=str(path)) from None
    return table.columns


@contextmanager
def _read_strategies(path: Path) -> Iterator[Any]:
    """Yield the strategies in a profile file, a result file or a run directory.

    An `InputError` that is raised inside the block gets that file's name and line.
    """
    document = Document(path / "result.json" if path.is_dir() else path)
    is_result = isinstance(document.data, dict) and "strategies" in document.data
    with document.locate_errors(), within(*["strategies"] * is_result):
        yield document.data["strategies"] if is_result else document.data
