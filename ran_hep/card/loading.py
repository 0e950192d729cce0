"""From the bytes of a card, as people save them, to a checked card with absolute paths."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import yaml

from ran_hep.card.building import MAX_BYTES, MAX_VALUES, built
from ran_hep.card.model import Analysis
from ran_hep.errors import InputError
from ran_hep.section import limited_effort

_MAX_DIRECTIVES = 20
CardModel = TypeVar("CardModel", bound=Analysis)
CardLike = str | os.PathLike[str] | Mapping[str, Any]


def _decode(raw: bytes, path: Path) -> str:
    encoding = json.detect_encoding(raw)  # by a byte order mark, or by the zeros of the first letter
    try:
        return raw.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: the byte {raw[error.start]:#04x} is not Unicode text. "
            "Save the card as UTF-8."
        ) from None


def _is_json(text: str) -> bool:
    if sum(map(text.count, "[{")) > MAX_VALUES:
        return False
    try:
        json.loads(text)
    except (ValueError, RecursionError):
        return False
    return True


def read_mapping(path: Path) -> Any:
    """The content of a YAML or JSON file."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read the card ({error.strerror}). Check the path.") from None
    if raw.startswith(b"root\0"):
        raise InputError(f"{path} is a ROOT file, not a card. 'ran-hep init FILE' prints a card.")
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is over the {MAX_BYTES} bytes that a card may have. Use globs.")
    return read_text(_decode(raw, path), str(path))


def read_text(text: str, path: str) -> Any:
    """The content of YAML or JSON text. `path` starts any message."""
    text = text.replace(":\xa0", ": ")  # as pasted from a web page
    if text.count("%TAG") > _MAX_DIRECTIVES:
        raise InputError(f"{path}: it has over {_MAX_DIRECTIVES} %TAG directives. A card needs none.")
    if ("\t" in text or "\xa0" in text) and _is_json(text):
        text = text.replace("\t", " ")
    elif found := re.search(r"^ *+(\t|\xa0)[ \t\xa0]*+[^\s#]", text, re.MULTILINE):
        line = text.count("\n", 0, found.start()) + 1
        what = "a tab" if found[1] == "\t" else "a no-break space"
        raise InputError(f"{path}, line {line}: it is indented with {what}. Use plain spaces.")
    try:
        return built(text)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        shown = [*text.split("\n"), ""][line - 1].strip()[:100]
        hint = " Check the brackets, and put expressions and labels in single quotes."
        own = type(error) is yaml.MarkedYAMLError
        raise InputError(f"{path}, line {line} ({shown!r}): {error.problem}.{'' if own else hint}") from None
    except (yaml.YAMLError, ValueError, KeyError) as error:
        reason = str(error).partition("\n")[0][:200]
        raise InputError(f"{path}: {reason}. Save the card as plain YAML text.") from None


def load_card(card: CardLike, kind: type[CardModel]) -> tuple[CardModel, Path]:
    """A checked card, from a file or a mapping, and the folder that its paths start from."""
    if isinstance(card, Mapping):
        with limited_effort("card"):
            return kind.parse(card, "card"), Path.cwd()
    path = Path(card).expanduser()
    with limited_effort(str(path)):
        return kind.parse(read_mapping(path), str(path)), path.absolute().parent
