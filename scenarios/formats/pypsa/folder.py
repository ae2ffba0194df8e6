"""The tables of a PyPSA folder by name, with a record of those that were never asked for."""

import re
from collections.abc import Mapping
from pathlib import PurePath

from ....sim.model.errors import InputError, listing
from .sheet import Sheet

_READABLE = (".csv", ".tsv", ".xlsx", ".xls", ".ods", ".parquet")
"""The suffixes of tables that count. Those that cannot be read are refused, and not passed over."""


class Folder:
    """A folder's tables, each known by its file's name in lower case and without the suffix.

    `warnings` collects what the reading has to say.
    """

    def __init__(self, files: Mapping[str, bytes], source: str) -> None:
        self.source, self.warnings = source, list[str]()
        self._files, self._unread, self._sheets = files, set(files), dict[str, Sheet]()
        self.names: dict[str, str] = {}
        """The file of each table."""
        for file in (file for file in files if PurePath(file).suffix.lower() in _READABLE):
            name = re.sub(
                r"^(generators|loads|links|lines|storage_units)_", r"\1-", PurePath(file).stem.lower()
            )
            if name in self.names:
                raise InputError(
                    f"{self.names[name]} and {file} are the same table. Remove one.", source=source
                )
            self.names[name] = file

    def sheet(self, name: str) -> Sheet | None:
        """The table of this name, or None if it is missing or has no rows. A time series needs rows."""
        if (file := self.names.get(name)) is None:
            return None
        self._unread.discard(file)
        if name not in self._sheets:
            self._sheets[name] = Sheet(self._files[file], f"{self.source}/{file}")
        if "-" in name and not self._sheets[name].lines:
            raise InputError(
                "the time series has no rows. Fill it or remove it.", source=f"{self.source}/{file}"
            )
        return self._sheets[name] if self._sheets[name].lines else None

    def release(self, name: str) -> None:
        """Free the memory of a table's cells, which take ten times that of its numbers."""
        self._sheets.pop(name, None)

    def warn_of_unread(self) -> None:
        """Add a warning that lists the files that nothing has read."""
        if self._unread:
            self.warnings.append(f"These files are ignored: {listing(sorted(self._unread), 60)}.")
