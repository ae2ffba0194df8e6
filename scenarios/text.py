"""The one place where users' files become text."""

import codecs
from pathlib import Path

from ..sim.model.errors import InputError, suggestion

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_PASTED = {"\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u00b7": "*", "\u22c5": "*", "\u00f7": "/"}
_PASTED |= {"\u2264": "<=", "\u2265": ">=", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": ""}
_PLAIN = str.maketrans(_PASTED)


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        beside = sorted(each.name for each in path.parent.glob(f"*{path.suffix}")) if path.suffix else []
        problem = f"there is no such file. {suggestion(path.name, beside) if beside else 'Check the path.'}"
    except (OSError, ValueError) as error:
        problem = f"the file cannot be read ({getattr(error, 'strerror', error)})."
    raise InputError(problem, source=str(path))


def decode(content: bytes, source: str) -> str:
    """By its byte-order mark, else UTF-8, else Windows-1252. Line ends become newlines."""
    marked = [encoding for mark, encoding in _MARKS if content.startswith(mark)]
    if not marked and 0 in content[:2]:
        marked = ["utf-16-be" if content[0] == 0 else "utf-16-le"]
    for encoding in marked[:1] or ["utf-8", "cp1252"]:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    raise InputError("this is not a text file. Save it as text in UTF-8, or a table as CSV.", source=source)


def plain_signs(text: str) -> str:
    """Replace the minus, times and comparison signs that come with pasted text."""
    return text.translate(_PLAIN)
