"""A config's text: its TOML, the place of each key in it, and the files that it names."""

import re
import tomllib
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from jaxbdsde.cli import limits
from jaxbdsde.cli.config import shipped
from jaxbdsde.cli.errors import InputError, InputWarning, nearest, point_at, shorten
from jaxbdsde.cli.text import decode, read_bytes

# What word processors put for a minus, a space and quotes.
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00a0\u202f\u201c\u201d\u2018\u2019", "--  \"\"''")
_BARE_KEY = re.compile(r"^([ \t]*(?:[\w-]+\.){0,3})(\w+)(?=[ \t]*=)", re.MULTILINE)
# tomllib takes quadratic time over the parts of a dotted key.
_ENDLESS_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){100}""")


@dataclass
class Source:
    """Where the values of a config came from."""

    name: str
    text: str
    folder: Path = Path()
    overridden: set[str] = field(default_factory=set)  # the keys given with --set
    files: dict[Any, Any] = field(default_factory=dict)  # what has been read, so that a sweep reads it once

    @classmethod
    def find(cls, name: str) -> "Source":
        """The file at this path, or else the shipped config of this name."""
        path = Path(name)
        try:
            exists, is_folder = path.exists(), path.is_dir()
        except OSError as error:
            raise InputError(f"cannot read {shorten(name, 200)}: {error.strerror}.") from None
        if exists and not is_folder:
            text, encoding = decode(read_bytes(path, limits.CONFIG_BYTES), name)
            if encoding == "Windows-1252":
                warnings.warn(f"{name} is not UTF-8, and was read as Windows-1252.", InputWarning, 2)
            return cls(name, text, path.parent)
        if name in shipped.names():
            return cls(name, shipped.text(name), shipped.folder())
        if is_folder:
            raise InputError(f"'{name}' is a folder. Name a config in it, such as {path / 'config.toml'}.")
        match = nearest(path.stem, [*shipped.names(), *(file.name for file in Path().glob("*.toml"))])
        hint = f"Did you mean '{match}'?" if match else "`jaxbdsde list` names the shipped ones."
        raise InputError(f"'{name}' is neither a file nor a shipped config. {hint}")

    def parse(self) -> dict[str, Any]:
        if _ENDLESS_KEY.search(self.text):
            raise InputError(f"{self.name}: a dotted key has more than 100 parts.")
        # TOML wants Greek keys in quotes, and ASCII signs. People type neither.
        mended = _BARE_KEY.sub(lambda m: m[0] if m[2].isascii() else f'{m[1]}"{m[2]}"', self.text)
        for text in dict.fromkeys([self.text, mended, mended.translate(_TYPOGRAPHY)]):
            try:
                return tomllib.loads(text)
            except RecursionError:
                raise InputError(f"{self.name}: its arrays or tables are nested too deeply.") from None
            except ValueError as error:
                problem = str(error)
        raise self._syntax_error(problem, text)

    def _syntax_error(self, problem: str, text: str) -> InputError:
        found = re.fullmatch(r"(.*) \(at line (\d+), column (\d+)\)", problem, re.DOTALL)
        if not found:
            return InputError(f"{self.name}: not valid TOML: {shorten(problem, 200)}.")
        line = text.split("\n")[int(found[2]) - 1]
        hint = ""
        if "overwrite" in problem or "twice" in problem:
            hint = " A key or a table may appear only once."
        elif "\\" in line:
            hint = " Write a path with / in place of \\."
        elif re.search(r"=\s*-?(\d+,\d+|\.\d+|\d+\.)\s*$", line[:200]):
            hint = " Write a decimal as 0.5, with a point and a digit on each side."
        elif "=" in line and '"' not in line:
            hint = " Formulas and names go in double quotes; true and false are in lower case."
        message = f"{self.name}:{found[2]}: not valid TOML: {shorten(found[1], 200)}.{hint}"
        return InputError(message + point_at(line, int(found[3]) - 1))

    @cached_property
    def _lines(self) -> dict[str, int]:
        """The line of each table and key. tomllib keeps no positions."""
        lines: dict[str, int] = {}
        table, domains = "", 0
        for number, line in enumerate(self.text.split("\n"), 1):
            line = re.sub(r"""["'\s]""", "", line[:200])
            if re.fullmatch(r"\[\[domain\]\](#.*)?", line):
                line, domains = f"[domain.{domains}]", domains + 1
                lines.setdefault("domain", number)
            if header := re.fullmatch(r"\[([^\W\d][\w.-]*)\](#.*)?", line):
                table = f"{header[1]}."
                lines.setdefault(header[1], number)
            elif key := re.match(r"([^=#]+)=", line):
                lines.setdefault(table + key[1], number)
        return lines

    def place(self, key: str) -> str:
        """`file:line: key`, with the table's line for a key that is missing."""
        if self._is_overridden(key):
            return f"{self.name}: --set {shorten(key)}"
        candidates = (f"sweep.{key}", key, key.rpartition(".")[0], key.partition(".")[0])
        line = next((f":{self._lines[name]}" for name in candidates if name in self._lines), "")
        return f"{self.name}{line}: {shorten(key)}"

    def error(self, key: str, message: str) -> InputError:
        return InputError(f"{self.place(key)}: {message}")

    def path(self, key: str, value: str) -> Path:
        """A file is relative to the config. After --set, it is first looked for where the shell would."""
        if value.startswith(shipped.PREFIX):
            candidates = [shipped.folder() / value.removeprefix(shipped.PREFIX)]
        else:
            folders = [Path(), self.folder] if self._is_overridden(key) else [self.folder]
            spellings = [value, value.replace("\\", "/")]
            candidates = [folder / spelling for folder in folders for spelling in spellings]
        try:
            if value.startswith("~"):
                candidates.append(Path(value).expanduser())
            return next(path for path in candidates if path.is_file())
        except (StopIteration, OSError, ValueError, RuntimeError):
            message = f"there is no file {shorten(str(candidates[0].absolute()), 200)}."
        if value in (f"noise/{file.name}" for file in shipped.folder().glob("noise/*")):
            message += f' For the one that comes with jaxbdsde, write "{shipped.PREFIX}{value}".'
        raise self.error(key, message)

    def _is_overridden(self, key: str) -> bool:
        return key in self.overridden or f"sweep.{key}" in self.overridden
