"""Read users' files within the size limit, and decode them to text."""

import codecs
import re
from pathlib import Path

from ...sim.model.errors import InputError, suggestion
from ..limits import MAX_FILE_BYTES

DECIMAL = r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?"
"""The pattern of a number. It never backtracks, so a long run of digits takes linear time."""

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SURELY_UTF8 = re.compile(rb"\A\xef\xbb\xbf|\xc3[\x80-\xbf]|\xe2[\x80-\x89][\x80-\xbf]")
_OTHER_SCRIPT = re.compile(
    rb"([\xa1-\xff])(?!\1)[\xa1-\xff]{3}"  # Western words do not have four accented letters in a row
    rb"|[\x81\x8d\x8f\x90\x9d]"  # Windows-1252 leaves these out
    rb"|[\x82\x83][\x40-\xf1][\x82\x83]"  # kana in Shift JIS
)
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods", ".parquet")
_ADVICE = "Save it as text in UTF-8."
_PASTED = {"\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u00b7": "*", "\u22c5": "*", "\u00f7": "/"}
_PASTED |= {"\u2264": "<=", "\u2265": ">=", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": ""}
_PASTED |= dict.fromkeys("\u2010\u2011\u2012\uff0d", "-") | {"\u2217": "*", "\u2a7d": "<=", "\u2a7e": ">="}
_PLAIN = str.maketrans(_PASTED)


def read_bytes(path: Path) -> bytes:
    """The content of a file. Raises `InputError` if it is missing, unreadable or too large."""
    try:
        if path.stat().st_size <= MAX_FILE_BYTES:
            with path.open("rb") as file:
                content = bytearray()  # in pieces, since a pipe or a device does not tell its size
                while len(content) <= MAX_FILE_BYTES and (piece := file.read(1 << 20)):
                    content += piece
            if len(content) <= MAX_FILE_BYTES:
                return bytes(content)
        problem = f"the file is larger than the limit of {MAX_FILE_BYTES // 10**6} MB."
    except FileNotFoundError:
        beside = sorted(each.name for each in path.parent.glob(f"*{path.suffix}")) if path.suffix else []
        problem = f"there is no such file. {suggestion(path.name, beside) if beside else 'Check the path.'}"
    except (OSError, ValueError) as error:
        problem = f"the file cannot be read ({getattr(error, 'strerror', error)})."
    raise InputError(problem, source=str(path))


def read_folder(path: Path) -> dict[str, bytes]:
    """The content of each table in a folder, by file name. Hidden files and Excel's locks are passed over."""
    try:
        files = sorted(each for each in path.iterdir() if each.suffix.lower() in _TABLE_SUFFIXES)
    except OSError as error:
        raise InputError(f"the folder cannot be read ({error.strerror}).", source=str(path)) from None
    return {
        each.name: read_bytes(each)
        for each in files
        if not each.name.startswith((".", "~$")) and not each.is_dir()
    }


def decode(content: bytes, source: str, *, has_names: bool = True) -> str:
    """Decode a file by its byte-order mark, else as UTF-8, else as Windows-1252. Line ends become newlines.

    Raises `InputError` for binary content. With `has_names` it also refuses text that seems to be in another
    code page, since names in it would be garbled.
    """
    marked = [encoding for mark, encoding in _BYTE_ORDER_MARKS if content.startswith(mark)]
    if not marked and 0 in content[:2]:
        marked = ["utf-16-be" if content[0] == 0 else "utf-16-le"]
    try:
        text = content.decode(marked[0] if marked else "utf-8")
    except UnicodeDecodeError as error:
        if marked:
            raise InputError(f"the file is damaged, or is not text. {_ADVICE}", source=source) from None
        if has_names and 0 not in content:
            _require_western(content, error.start, source)
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"this is not a text file: it holds a zero byte. {_ADVICE}", source=source)
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _require_western(content: bytes, first_error: int, source: str) -> None:
    """Refuse content that is not valid UTF-8 and does not look like Windows-1252 either."""
    if _SURELY_UTF8.search(content):
        place, problem = first_error, "the file is UTF-8, but for a character on this line"
    elif foreign := _OTHER_SCRIPT.search(content):
        place, problem = foreign.start(), "this line is neither UTF-8 nor Windows-1252, and would be garbled"
    else:
        return
    raise InputError(f"{problem}. {_ADVICE}", source=f"{source}:{len(content[: place + 1].splitlines())}")


def plain_signs(text: str) -> str:
    """Replace the minus, times and comparison signs that come with pasted text."""
    return text.translate(_PLAIN)
