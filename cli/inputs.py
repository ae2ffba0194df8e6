"""Open a scenario with the command line's overrides, and validate it before any actor starts."""

from pathlib import Path

from ..agents.behaviors.registry import load_plugin
from ..coordinators.api import PreparedRun, prepare
from ..coordinators.common.warm_start import GivenStart
from ..scenarios.formats.document import Document, parse_yaml
from ..scenarios.loading import Scenario, ScenarioFile
from ..sim.model.errors import InputError
from ..sim.record.saved import load_result
from .output import stdout_to_stderr
from .waiting import preparation_progress


def open_scenario(
    source: str,
    overrides: list[str] | None,
    method: str | None = None,
    seed: int | None = None,
    plugins: list[str] | None = None,
) -> ScenarioFile:
    """Load the plug-ins, open a scenario, and apply `--set`, `--method` and `--seed` to its document.

    `source` is a path or a name from the catalogue, and each override has the form KEY.PATH=VALUE.
    """
    with stdout_to_stderr():
        for plugin in plugins or []:
            load_plugin(plugin)
    file = ScenarioFile(source)
    for override in overrides or []:
        keys, equals, value = override.partition("=")
        flag = f"--set {override:.60}"
        if not equals:
            raise InputError("write KEY.PATH=VALUE, as in parameters.cost=4.", source=flag)
        file.document.override(keys.strip(), parse_yaml(value, flag), flag)
    if method is not None:
        file.document.override("method.name", method, f"--method {method}")
    if seed is not None:
        file.document.override("seed", seed, f"--seed {seed}")
    return file


def read_start(path: Path) -> GivenStart:
    """Read `--start`: a run directory, which has multipliers too, or a result or a profile in a file."""
    if path.is_dir():
        return GivenStart.of(load_result(path))
    data = Document(path).data
    is_result = isinstance(data, dict) and "strategies" in data
    return GivenStart(data["strategies"] if is_result else data)


def prepare_run(
    file: ScenarioFile, actors: int | None, start: GivenStart | None = None
) -> tuple[Scenario, PreparedRun]:
    """Build and trace the game, with progress on standard error. An `InputError` names its file and line."""
    with stdout_to_stderr(), preparation_progress() as show:
        show("reading the scenario")
        scenario = file.read()
        with file.document.locate_errors():
            try:
                return scenario, prepare(
                    scenario.game, scenario.method, actors, scenario.seed, {}, show, start
                )
            except InputError as error:
                if start and error.path[:1] == ("start",):
                    raise InputError(error.problem, error.path[1:], "--start") from None
                raise
