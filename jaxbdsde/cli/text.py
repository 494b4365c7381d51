"""Reading a file of bounded size, in whichever encoding an editor or a spreadsheet saved it."""

from pathlib import Path

import chardet

from jaxbdsde.cli.errors import InputError

_ENCODINGS = "ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None
    if len(content) > limit:
        raise InputError(f"{path} is larger than the limit of {limit // 2**20} MiB.")
    return content


def decode(content: bytes, name: str) -> tuple[str, str]:
    """The text, with `\\n` for every line end; and the name of its encoding."""
    found = chardet.detect(content, include_encodings=_ENCODINGS, max_bytes=len(content) + 1)
    encoding = found["encoding"]
    if encoding is None or "\0" in (text := content.decode(encoding, errors="replace")):
        raise InputError(f"{name} is not plain text. Save a workbook as CSV, and unpack an archive.")
    # Ctrl-Z ends the files of some Windows tools.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n"), encoding
