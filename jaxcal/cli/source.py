"""A config file as editors save it, and the paths and functions that it names."""

import importlib.util
import os
import re
import sys
import tomllib
from pathlib import Path
from typing import Any

from jaxcal.data.tables.text import to_utf8
from jaxcal.runtime.errors import InputError, listing, suggestion, warn

MOST_BYTES = 2**22
# TOML reads "data\field.csv" as holding a form feed.
_PATH = re.compile(r'\b(file|function|blackbox|folder|summary)\s*=\s*"[^"\n]*"')


def load_function(where: str, reference: Any, locate: Any) -> Any:
    """From "file.py:name"."""
    file, _, name = str(reference).rpartition(":")
    if not file.endswith(".py") or not (path := Path(locate(file))).is_file():
        raise InputError(f'{where} must be "file.py:function", with a file that exists; got {reference!r}.')
    spec: Any = importlib.util.spec_from_file_location(f"jaxcal_user_{path.stem}", path)
    module = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.parent.resolve()))  # so that it can import its neighbours
    sys.modules[spec.name] = module
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise InputError(f"{path.name} failed as it was loaded: {type(error).__name__}: {error}") from None
    finally:
        del sys.modules[spec.name]  # its functions then travel to worker processes by value
    if not callable(getattr(module, name, None)):
        found = [key for key, value in vars(module).items() if callable(value) and not key.startswith("_")]
        raise InputError(f'{path.name} has no function "{name}".{suggestion(name, found)} It has: {listing(found)}.')
    return getattr(module, name)


class Source:
    def __init__(self, path: Path) -> None:
        self.path = path
        if not path.is_file() or path.stat().st_size > MOST_BYTES:
            raise InputError(f"{path} is not a config: there is no such file, or it is over {MOST_BYTES // 2**20} MB.")
        data, unknown_page = to_utf8(path.read_bytes(), path.name)
        text = data.decode().encode("latin-1").decode("cp1252", "replace") if unknown_page else data.decode()
        self.text = text
        if unknown_page and not re.sub(r"(?m)#.*$", "", text).isascii():
            warn(f"{path.name} is not UTF-8, and is read as Windows-1252. If its names look wrong, save it as UTF-8.")
        text = _PATH.sub(lambda found: re.sub(r"\\\\?(?!u[0-9a-fA-F]{4})", "/", found[0]), text)
        try:
            self.settings = tomllib.loads(text.replace("\u00a0", " "))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            hint = " It has curly quotes; TOML needs straight ones." * bool(
                re.search("[\u201c\u201d\u2018\u2019]", text)
            )
            raise InputError(f"{path.name} is not valid TOML: {error}.{hint}") from None

    def section(self, name: str) -> dict[str, Any]:
        if not isinstance(self.settings.get(name), dict):
            raise InputError(f"{self.path.name} needs a [{name}] section, with keys under it.")
        return dict(self.settings[name])

    def locate(self, where: str, name: Any) -> Path:
        """Relative to the config, after `${NAME}` and `${NAME:-default}` are filled from the environment."""

        def fill(match: re.Match[str]) -> str:
            value = os.environ.get(match[1])
            if not value and match[2] is None:
                raise InputError(f"{where} uses ${{{match[1]}}}, which is not set. Set it in the environment.")
            return os.path.abspath(value) if value and match.start() == 0 else value or match[2]

        if not isinstance(name, str):
            raise InputError(f"{where} must be a path in quotes; got {name!r}.")
        filled = re.sub(r"\$\{(\w+)(?::-([^}]*))?\}", fill, name.strip())
        return self.path.parent / os.path.expanduser(filled.replace("\\", "/"))

    def function(self, where: str, reference: Any) -> Any:
        return load_function(where, reference, lambda file: self.locate(where, file))
