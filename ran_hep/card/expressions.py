"""Parse cuts and formulas, in ROOT's or Python's spelling, into a tree. No text is ever run."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from ran_hep.errors import InputError, suggestion

MAX_LENGTH = 10_000
MAX_DEPTH = 100

# The numbers of arguments that each function takes.
FUNCTIONS: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(("abs", "sqrt", "exp", "log", "log2", "log10", "floor", "ceil", "int", "square"), (1,)),
    **dict.fromkeys(("sin", "cos", "tan", "sinh", "cosh", "tanh"), (1,)),
    **dict.fromkeys(("arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh"), (1,)),
    **dict.fromkeys(("isnan", "isinf", "isfinite"), (1,)),
    **dict.fromkeys(("Sum$", "Length$", "Min$", "Max$"), (1,)),
    **dict.fromkeys(("MinIf$", "MaxIf$", "Alt$"), (2,)),
    **dict.fromkeys(("sum", "len", "any", "all", "optional", "present"), (1,)),
    **dict.fromkeys(("power", "hypot", "arctan2", "delta_phi", "mod", "fmod"), (2,)),
    **dict.fromkeys(("min", "max", "ranked"), (1, 2)),
    "range": (2,),
    "where": (3,),
    "pi": (0,),
}
_OTHER_NAMES = {
    "fabs": "abs", "pow": "power", "asin": "arcsin", "acos": "arccos", "atan": "arctan",
    "atan2": "arctan2", "asinh": "arcsinh", "length": "len", "finite": "isfinite",
    "minimum": "min", "maximum": "max", "acosh": "arccosh", "atanh": "arctanh", "sq": "square",
}  # fmt: skip
_OTHER_SYMBOLS = {"and": "&&", "or": "||", "^": "**"}
_CONSTANTS = {
    **dict.fromkeys(("true", "True"), True),
    **dict.fromkeys(("false", "False"), False),
    **dict.fromkeys(("np.pi", "numpy.pi", "math.pi"), np.pi),
}
_OF_ROOT = {name.lower(): name for name in FUNCTIONS if name.endswith("$")}
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
# As in C, & and | bind less tightly than comparisons, so `a > 1 & b > 2` needs no brackets.
_BINDING = {
    "||": 1, "&&": 2, "|": 4, "&": 5, **dict.fromkeys(COMPARISONS, 6),
    "<<": 7, ">>": 7, "+": 8, "-": 8, "*": 9, "/": 9, "//": 9, "%": 9, "**": 11,
}  # fmt: skip
_PREFIX_BINDING = {"not": 3, "!": 10, "~": 10, "-": 10, "+": 10}
_HINTS = {
    "=": "Compare with '=='.",
    ":": "There are no slices, and no axis of events: write Jet_pt[0] for Jet_pt[:, 0], and x[range(1, 5)] "
    "for x[1:5].",
    **dict.fromkeys("\"'“”‘’", 'Put a word between two plain quotation marks, as in region == "EB".'),
    ".": "Write a name whole, and the index last: Jet.pt[0]. Put an odd name in backticks.",
}
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:0[xX][0-9a-fA-F]+|0[bB][01]+|\d+(?=[uUlL]))(?:[uU]?[lL]{0,2}\b)"
    r"|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?f?)"
    r"|(?P<name>[A-Za-z_]\w*(?:(?:\.|::)[A-Za-z_]\w*)*\$?)"
    r"|`(?P<quoted>[^`]+)`"
    r"""|(?P<word>"[^"]*"|'[^']*')"""
    r"|(?P<symbol>&&|\|\||\*\*|//|<<|>>|[<>=!]=|[-+*/%^<>!~&|()\[\],?:])"
    r"|(?P<other>\S))",
    re.ASCII,
)


@dataclass(frozen=True)
class Node:
    """An operator or function with its operands, a `number` with its value, a `name`, or a `word`."""

    operation: str
    operands: tuple[Node, ...] = ()
    value: float = 0.0
    name: str = ""
    depth: int = 1
    bracketed: bool = field(default=False, compare=False)
    word: str = ""

    @cached_property
    def names(self) -> frozenset[str]:
        """Every name in the tree."""
        return frozenset([self.name] if self.name else ()).union(*(each.names for each in self.operands))

    @cached_property
    def is_constant(self) -> bool:
        """Whether this is one number, the same in every event."""
        listed = self.operation in {"name", "list", "range"}
        return not listed and all(each.is_constant for each in self.operands)


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens: list[tuple[str, str, int]] = []
        for match in _TOKEN.finditer(text.replace("\xa0", " ").rstrip()):
            kind = str(match.lastgroup)
            word = match[kind]
            if kind != "quoted" and (word in _OTHER_SYMBOLS or word == "not"):
                kind = "symbol"
                word = _OTHER_SYMBOLS.get(word, word)
            self.tokens.append((kind, word, match.start(str(match.lastgroup))))
        self.tokens.append(("end", "", len(text)))
        self.at = 0

    def error(self, reason: str) -> InputError:
        shown = self.text if len(self.text) < 200 else self.text[:200] + "..."
        return InputError(f"cannot read {shown!r}: {reason}")

    def unexpected(self, wanted: str) -> InputError:
        kind, word, place = self.tokens[self.at]
        found = "it ends" if kind == "end" else f"{word!r} stands at character {place + 1},"
        hint = _HINTS.get(word, "Use numbers, names, operators and functions.")
        return self.error(f"{found} where {wanted} should be. {hint}")

    def symbol(self) -> str:
        kind, word, _ = self.tokens[self.at]
        return word if kind == "symbol" else ""

    def take(self, symbol: str) -> bool:
        found = self.symbol() == symbol
        self.at += found
        return found

    def need(self, symbol: str) -> None:
        if not self.take(symbol):
            raise self.unexpected(repr(symbol))

    def limited(self, depth: int) -> int:
        if depth > MAX_DEPTH:
            raise self.error(f"it is nested more than {MAX_DEPTH} deep. Store a part as a branch.")
        return depth

    def node(self, operation: str, *operands: Node) -> Node:
        depth = 1 + max((each.depth for each in operands), default=0)
        return Node(operation, operands, depth=self.limited(depth))

    def expression(self, floor: int, depth: int) -> Node:
        """Parse by precedence climbing: take operators as long as they bind more tightly than `floor`."""
        left = self.operand(self.limited(depth))
        comparisons = 0
        while _BINDING.get(symbol := self.symbol(), 0) > floor:
            self.at += 1
            right = self.expression(_BINDING[symbol] - (symbol == "**"), depth + 1)
            comparisons = comparisons + 1 if symbol in COMPARISONS else 0
            if comparisons > 1:
                left = self.range(left, symbol, right)
            elif symbol in {"&", "|"}:
                left = self.bits(left, symbol, right)
            else:
                left = self.node(symbol, left, right)
        if floor == 0 and self.take("?"):
            yes = self.expression(0, depth + 1)
            self.need(":")
            return self.node("where", left, yes, self.expression(0, depth + 1))
        return left

    def bits(self, left: Node, symbol: str, right: Node) -> Node:
        """The node for `&` or `|`. In `word & ~4` the `~` is a bitwise complement; elsewhere it is `not`."""
        sides = [left, right]
        if any(each.operation in COMPARISONS and not each.bracketed and not each.names for each in sides):
            raise self.error(
                f"'{symbol}' binds less tightly than a comparison, so two numbers are compared. "
                f"Add brackets, as in (word {symbol} 4) != 0."
            )
        if symbol == "&" and [each.operation for each in sides].count("~") == 1:
            sides = [replace(v, operation="complement") if v.operation == "~" else v for v in sides]
        return self.node(symbol, *sides)

    def number(self, word: str) -> float:
        """A whole number stays an integer. `0.1f` is rounded as a branch of floats is."""
        if word[:2].lower() in {"0x", "0b"}:
            whole = int(word.rstrip("uUlL"), 0)
            if whole >= 2**64:
                raise self.error(f"{word[:30]} has more than 64 bits. Shorten it.")
            return whole
        word = word.rstrip("uUlL")
        if word.endswith("f"):
            with np.errstate(over="ignore"):
                return float(np.float32(word[:-1]))
        return int(word) if word.isdigit() and len(word) <= 40 else float(word)

    def range(self, first: Node, symbol: str, last: Node) -> Node:
        """`a < x < b` as a physicist means it, not as C would read it."""
        # x appears twice in the tree, so ranges nested in x would take exponential time.
        if {first.operation[0], symbol[0]} not in ({"<"}, {">"}) or first.operands[1].depth > 8:
            raise self.error("only a simple range may chain comparisons. Join them with &&.")
        return self.node("&&", first, self.node(symbol, first.operands[1], last))

    def operand(self, depth: int) -> Node:
        kind, word, _ = self.tokens[self.at]
        if kind == "symbol" and word in _PREFIX_BINDING:
            self.at += 1
            inner = self.expression(_PREFIX_BINDING[word], depth + 1)
            return inner if word == "+" else self.node({"-": "negative", "not": "!"}.get(word, word), inner)
        if self.take("("):
            node = replace(self.expression(0, depth + 1), bracketed=True)
            self.need(")")
        elif self.take("["):
            node = self.node("list", self.expression(0, depth + 1), *self.further("]", depth))
        elif kind == "word":
            self.at += 1
            node = Node("word", word=word[1:-1])
        elif kind in {"number", "name", "quoted"}:
            self.at += 1
            if kind == "quoted":
                node = Node("name", name=word)
            elif kind == "number" or word in _CONSTANTS:
                node = Node("number", value=_CONSTANTS[word] if word in _CONSTANTS else self.number(word))
            else:
                node = self.call(word, depth) if self.take("(") else Node("name", name=word)
        else:
            raise self.unexpected("a value")
        return self.indices(node, depth)

    def further(self, closing: str, depth: int) -> list[Node]:
        """The values that follow a first one, each after a comma."""
        found = []
        while not self.take(closing):
            self.need(",")
            found.append(self.expression(0, depth + 1))
        return found

    def indices(self, node: Node, depth: int) -> Node:
        """Any `[...]` that follow. ROOT's `[]` is every entry, so `x[][1]` is entry 1 of each."""
        skipped = 0
        while self.take("["):
            if self.take("]"):
                skipped += 1
                continue
            index = self.expression(0, depth + 1)
            self.need("]")
            if skipped and (skipped > 1 or not index.is_constant or self.symbol() == "["):
                raise self.error("only one fixed index may follow '[]'. Write it as x[][1].")
            node = self.node("[][]" if skipped else "[]", node, index)
        return node

    def call(self, word: str, depth: int) -> Node:
        name = re.sub(r"^(tmath::|std::|np\.|numpy\.|math\.)|\$$", "", word.lower())
        name = _OF_ROOT.get(word.lower()) or _OTHER_NAMES.get(name, name)
        if name not in FUNCTIONS:
            raise self.error(f"'{word}' is not a known function. {suggestion(name, FUNCTIONS)}")
        operands = [] if self.take(")") else [self.expression(0, depth + 1), *self.further(")", depth)]
        if len(operands) == 2 and name in {"Min$", "Max$"}:
            name = name[:3].lower()
        if len(operands) == 2 and re.fullmatch(r"(np|numpy)\.(min|max)", word):
            raise self.error(f"the second argument of {word} is an axis. Write {name}(x) or {name}(a, b).")
        if len(operands) not in FUNCTIONS[name]:
            wanted = " or ".join(map(str, FUNCTIONS[name]))
            raise self.error(f"'{word}' has {len(operands)} arguments. Give it {wanted}.")
        return self.node(name, *operands)


@lru_cache(maxsize=1024)
def parse(text: str) -> Node:
    """The tree of an expression. Raises `InputError`, and nothing else, if it is not one."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression has {len(text)} characters; the limit is {MAX_LENGTH}. Shorten it.")
    parser = _Parser(text)
    tree = parser.expression(0, 1)
    if parser.tokens[parser.at][0] != "end":
        raise parser.unexpected("an operator")
    return tree


@lru_cache(maxsize=1024)
def size(text: str) -> int:
    """The number of names, numbers and symbols in an expression, as far as it may be long."""
    return len(_TOKEN.findall(text[:MAX_LENGTH].rstrip()))


def _substituted(text: str, names: Collection[str], written: Callable[[str, str], str]) -> str:
    """Replace each of `names` by `written(name, spelling)`; the spelling includes any backticks."""

    def rewritten(token: re.Match[str]) -> str:
        name = token["name"] or token["quoted"]
        is_name = name in names and text[token.end() :].lstrip()[:1] != "("
        return f" {written(name, token[0].strip())}" if is_name else token[0]

    return _TOKEN.sub(rewritten, text.rstrip()).strip()


def with_optional(text: str, names: Collection[str]) -> str:
    """The expression with `optional(x)` for each of these names."""
    return _substituted(text, names, lambda _, spelt: f"optional({spelt})")


def renamed(text: str, names: Mapping[str, str]) -> str:
    """The expression with each key of `names` replaced by its value."""
    return _substituted(text, names, lambda name, _: f"`{names[name]}`")
