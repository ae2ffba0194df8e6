"""One table of a PyPSA folder, as cells under headers."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ....sim.model.arrays import Array, Mask
from ....sim.model.errors import InputError
from ..cells import decimal_marks, parse_column
from ..tables import normalize_name, read_cells
from ..units import is_row_of_units

_TRUE = ("true", "1", "1.0", "1,0", "yes", "wahr", "vrai", "verdadero", "vero", "waar")
_FALSE = ("false", "0", "0.0", "0,0", "no", "falsch", "faux", "falso", "onwaar")
"""How pandas, people and the spreadsheets of several languages write the two truth values."""
_NOT_GIVEN = ("", "nan", "NaN")


class Sheet:
    """A table whose headers may be numbers, and whose first column may have no header.

    Attributes
    ----------
    source : str
        The file's path, for messages.
    lines : list of int
        Each row's line in the file.
    columns : dict of str to sequence of str
        The cells under each header. An unheaded first column is under the empty string.
    """

    def __init__(self, content: bytes, source: str) -> None:
        rows, delimiter = read_cells(content, source)
        self.source, self.lines, self.columns = source, [], dict[str, Sequence[str]]()
        if not rows:
            return
        (self.header_line, written), body = rows[0], rows[1:]
        header = [normalize_name(cell) for cell in written]
        for key in (key for key, uses in Counter(filter(None, header)).items() if uses > 1):
            raise self.header_error(f"the column '{key}' appears twice. Rename one.")
        width = max(len(cells) for _, cells in rows)
        header += [""] * (width - len(header))
        padded = (cells + [""] * (width - len(cells)) for _, cells in body)
        self.lines = [line for line, _ in body]
        for place, cells in enumerate(zip(*padded, strict=True) if body else [()] * width):
            if header[place] or (any(cells) and not self.columns):
                self.columns[header[place]] = cells
            elif any(cells):
                row = next(row for row, cell in enumerate(cells) if cell)
                raise InputError(
                    f"column {place + 1} holds {cells[row]!r:.40} and has no header. Name that column; with "
                    "decimal commas, separate cells by semicolons.",
                    source=f"{source}:{self.lines[row]}",
                )
        if len(body) > 1 and is_row_of_units(self.columns):
            raise InputError(
                "this row holds units. Remove it, and give the numbers in PyPSA's units, such as MW.",
                source=f"{source}:{self.lines[0]}",
            )
        self._marks = {"."} if delimiter == "," else decimal_marks(list(self.columns.values())[1:], set())

    def header_error(self, problem: str) -> InputError:
        """An error about the header."""
        return InputError(problem, source=f"{self.source}:{self.header_line}")

    def error_at(self, key: str, row: int, problem: str) -> InputError:
        """An error about one cell."""
        column = f"column '{key}'" if key else "the first column"
        return InputError(f"{column} {problem}", source=f"{self.source}:{self.lines[row]}")

    def keep(self, rows: Sequence[int]) -> None:
        """Keep these rows only, in this order."""
        if list(rows) != list(range(len(self.lines))):
            self.lines = [self.lines[row] for row in rows]
            self.columns = {key: [cells[row] for row in rows] for key, cells in self.columns.items()}

    def texts(self, key: str) -> list[str]:
        """A column's cells as names. They are empty if the table lacks the column."""
        return [str(normalize_name(cell)) for cell in self.columns.get(key, [""] * len(self.lines))]

    def numbers(self, key: str, default: float | None) -> Array:
        """A column's numbers. An empty cell or a missing column has the `default`, and is refused without."""
        cells = self.columns.get(key, [""] * len(self.lines))
        if default is None:
            return np.array(parse_column(key, cells, self.lines, self._marks, self.source))
        values = np.full(len(cells), default, dtype=float)
        if given := [row for row, cell in enumerate(cells) if cell not in _NOT_GIVEN]:
            lines = [self.lines[row] for row in given]
            values[given] = parse_column(key, [cells[row] for row in given], lines, self._marks, self.source)
        return values

    def flags(self, key: str, default: bool) -> Mask:
        """A column's truth values. An empty cell or a missing column has the `default`."""
        words = [cell.lower() for cell in self.texts(key)]
        for row in (row for row, word in enumerate(words) if word not in ("", *_TRUE, *_FALSE)):
            raise self.error_at(key, row, f"holds {self.columns[key][row]!r:.40}. Write True or False.")
        return np.array([word in _TRUE if word else default for word in words], dtype=bool)
