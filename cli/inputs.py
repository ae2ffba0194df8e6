"""Open a scenario with the command line's overrides, and validate it before any actor starts."""

from ..agents.behaviors.registry import load_plugin
from ..coordinators.api import PreparedRun, prepare
from ..scenarios.formats.document import parse_yaml
from ..scenarios.loading import Scenario, ScenarioFile
from ..sim.model.errors import InputError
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


def prepare_run(file: ScenarioFile, actors: int | None) -> tuple[Scenario, PreparedRun]:
    """Build and trace the game, with progress on standard error. An `InputError` names its file and line."""
    with stdout_to_stderr(), preparation_progress() as show:
        show("reading the scenario")
        scenario = file.read()
        with file.document.locate_errors():
            return scenario, prepare(scenario.game, scenario.method, actors, scenario.seed, {}, show)
