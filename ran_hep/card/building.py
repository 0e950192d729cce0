"""Build a card's lists and mappings from YAML's events, in one pass that stops at the limits.

Scalars stay text unless they are plainly numbers, switches or null. YAML 1.1 would read `010` as 8, `1e-4`
as text, and an observable called `y` or `on` as a switch.
"""

import re
from collections.abc import Callable
from typing import Any

import yaml

MAX_BYTES = 4 * 2**20
MAX_NESTING = 20
MAX_VALUES = 100_000
MAX_CHARACTERS = 20_000  # of one value

_Parser: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_TAG = "tag:yaml.org,2002:"
_PLAIN = re.compile(
    r"(?P<null>~|null|Null|NULL|)|(?P<bool>true|True|TRUE|false|False|FALSE)|(?P<int>[-+]?\d{1,30})"
    r"|(?P<float>[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?)"
)
_SCALARS: dict[str | None, Callable[[str], Any]] = {
    "str": str,
    "int": int,
    "float": lambda text: float(text.replace("_", "")),
    "bool": lambda text: yaml.SafeLoader.bool_values[text.lower()],
    "null": lambda _: None,
}
_KEY_DIGITS = 18  # longer integers can share a hash, and so make a mapping slow


def _fault(event: Any, problem: str) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=event.start_mark)


class _Builder:
    """`count` and `characters` are the size so far, as it would be with every alias written out."""

    def __init__(self, text: str) -> None:
        self.next = _Parser(text).get_event
        self.count = self.characters = 0
        self.anchors: dict[str, tuple[Any, int, int]] = {}

    def value(self, event: Any, depth: int) -> Any:
        count, characters = self.count, self.characters
        kind = type(event)
        if kind is yaml.AliasEvent:
            if event.anchor not in self.anchors:
                raise _fault(event, f"*{event.anchor[:40]} follows no such anchor. Put a pattern in quotes")
            value, more, length = self.anchors[event.anchor]
        else:
            more, length = 1, len(event.value) if kind is yaml.ScalarEvent else 0
        self.count += more
        self.characters += length
        if (
            self.count > MAX_VALUES
            or self.characters > MAX_BYTES
            or depth - (kind is yaml.ScalarEvent) > MAX_NESTING
        ):
            raise _fault(
                event,
                f"with its aliases written out, the card passes the limit of {MAX_VALUES} values, "
                f"{MAX_BYTES} characters or {MAX_NESTING} levels of nesting. Simplify it; globs shorten "
                "file lists",
            )
        if kind is yaml.AliasEvent:
            return value
        if event.anchor:
            self.anchors[event.anchor] = None, MAX_VALUES, 0  # an alias within its own anchor has no end
        tag = event.tag and event.tag.removeprefix(_TAG)
        if tag and tag not in (_SCALARS if kind is yaml.ScalarEvent else {"map", "seq"}) and tag != "!":
            raise _fault(
                event, f"the tag {tag[:60]!r} is not known. Put a value that starts with ! in quotes"
            )
        if kind is yaml.ScalarEvent:
            value = self.scalar(event, tag)
        elif kind is yaml.MappingStartEvent:
            value = self.mapping(depth)
        else:
            value = []
            while type(item := self.next()) is not yaml.SequenceEndEvent:
                value.append(self.value(item, depth + 1))
        if event.anchor:
            self.anchors[event.anchor] = value, self.count - count, self.characters - characters
        return value

    @staticmethod
    def scalar(event: Any, tag: str | None) -> Any:
        text = event.value
        if len(text) > MAX_CHARACTERS:
            raise _fault(
                event, f"a value has {len(text)} characters; the limit is {MAX_CHARACTERS}. Shorten it"
            )
        if tag == "!":
            raise _fault(event, "YAML drops a ! at the start of a value. Put the value in quotes")
        if tag:
            return _SCALARS[tag](text)
        found = event.implicit[0] and _PLAIN.fullmatch(text)
        return _SCALARS[found.lastgroup](text) if found else text

    def mapping(self, depth: int) -> dict[Any, Any]:
        own: dict[Any, Any] = {}
        merged: dict[Any, Any] = {}
        while type(event := self.next()) is not yaml.MappingEndEvent:
            key = self.value(event, depth + 1)
            value = self.value(self.next(), depth + 1)
            if isinstance(key, list | dict):
                raise _fault(event, "a list or a mapping stands where a key should. Put it in quotes")
            if isinstance(key, int) and abs(key) > 10**_KEY_DIGITS:
                key = str(key)
            if key in own or (key == "<<" and merged):
                raise _fault(event, f"the key '{key}' is repeated. Keep one")
            if key != "<<":
                own[key] = value
                continue
            for each in reversed(value) if isinstance(value, list) else [value]:
                if not isinstance(each, dict):
                    raise _fault(event, "'<<' merges mappings. Give it the alias of one")
                merged |= each
        return merged | own


def built(text: str) -> Any:
    """The content of one YAML document. Its own complaints are of the plain type `MarkedYAMLError`."""
    builder = _Builder(text)
    builder.next()
    if type(builder.next()) is yaml.StreamEndEvent:
        return None
    content = builder.value(builder.next(), 1)
    builder.next()
    if type(event := builder.next()) is not yaml.StreamEndEvent:
        raise _fault(event, "a second document starts. Keep one")
    return content
