"""An editable install finds every folder, but a wheel holds only those that pyproject.toml lists."""

import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def test_every_source_folder_is_listed_for_the_wheel():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    sources = [file for top in settings["package-dir"].values() for file in (ROOT / top).rglob("*.py")]
    folders = {".".join(("equiplay", *file.parent.relative_to(ROOT).parts)) for file in sources}
    assert folders <= set(settings["packages"])
