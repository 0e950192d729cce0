"""From the bytes of a card, as people save them, to a checked card with absolute paths."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import yaml

from ran_hep.card.model import Analysis
from ran_hep.errors import InputError

MAX_BYTES = 4 * 2**20
MAX_NESTING = 20
MAX_VALUES = 100_000
CardModel = TypeVar("CardModel", bound=Analysis)
CardLike = str | os.PathLike[str] | Mapping[str, Any]

_Base: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class _Loader(_Base):  # type: ignore[misc]
    """YAML whose scalars stay text unless they are plainly numbers, switches or null.

    YAML 1.1 reads `010` as 8, `1e-4` as text, and an observable called `y` or `on` as a switch.
    """

    yaml_implicit_resolvers: dict[str, Any] = {}

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    problem = f"the key '{key.value}' is repeated. Keep one"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


for _tag, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?\d{1,30}",
    "float": r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?",
    "merge": r"<<",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"^(?:{_pattern})$"), None)
_Loader.add_constructor("tag:yaml.org,2002:int", lambda _, node: int(node.value))


def _decode(raw: bytes, path: Path) -> str:
    encoding = json.detect_encoding(raw)  # by a byte order mark, or by the zeros of the first letter
    try:
        return re.sub(r"\r\n?", "\n", raw.decode(encoding))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: the byte {raw[error.start]:#04x} is not Unicode text. "
            "Save the card as UTF-8."
        ) from None


def _check_size(text: str) -> None:
    """Count values as they would be with every alias written out, before any is built."""
    sizes: dict[str, int] = {}
    open_nodes: list[tuple[str | None, int]] = []
    count = 0
    for event in yaml.parse(text, Loader=_Loader):
        if isinstance(event, yaml.AliasEvent):
            count += sizes.get(str(event.anchor), MAX_VALUES if event.anchor in dict(open_nodes) else 1)
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = open_nodes.pop()
            sizes[str(anchor)] = count - start
        elif isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append((event.anchor, count))
        count += isinstance(event, yaml.ScalarEvent | yaml.CollectionStartEvent)
        if count > MAX_VALUES or len(open_nodes) > MAX_NESTING:
            problem = (
                f"with its aliases written out, the card passes the limit of {MAX_VALUES} values "
                f"or {MAX_NESTING} levels of nesting. Simplify it; globs shorten file lists"
            )
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=event.start_mark)  # type: ignore[arg-type]


def _is_json(text: str) -> bool:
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
    if _is_json(text):
        text = text.replace("\t", " ")
    elif found := re.search(r"^ *(\t|\xa0)[ \t\xa0]*[^\s#]", text, re.MULTILINE):
        line = text.count("\n", 0, found.start()) + 1
        what = "a tab" if found[1] == "\t" else "a no-break space"
        raise InputError(f"{path}, line {line}: it is indented with {what}. Use plain spaces.")
    try:
        _check_size(text)
        return yaml.load(text, Loader=_Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        shown = [*text.split("\n"), ""][line - 1].strip()[:100]
        hint = " Check the brackets, and put expressions and labels in single quotes."
        own = type(error) is yaml.MarkedYAMLError
        raise InputError(f"{path}, line {line} ({shown!r}): {error.problem}.{'' if own else hint}") from None
    except (yaml.YAMLError, ValueError, KeyError, AttributeError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"{path}: {reason}. Save the card as plain YAML text.") from None


def load_card(card: CardLike, kind: type[CardModel]) -> tuple[CardModel, Path]:
    """A checked card, from a file or a mapping, and the folder that its paths start from."""
    if isinstance(card, Mapping):
        return kind.parse(card, "card"), Path.cwd()
    path = Path(card).expanduser()
    return kind.parse(read_mapping(path), str(path)), path.absolute().parent
