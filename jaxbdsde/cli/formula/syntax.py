"""The grammar of formulas: text in, a list of steps for a stack machine out.

Python's own parser is of no use here: it gives `^` the wrong precedence, reserves `lambda`, and reads `x²` as
the name `x2`. With a grammar of our own, what is not listed cannot be written at all.
"""

import math
import re
import unicodedata
from typing import Any, Literal, NamedTuple

from jaxbdsde.cli import limits


class FormulaError(ValueError):
    """A fault at one column (from 0) of a formula."""

    def __init__(self, message: str, column: int):
        super().__init__(message)
        self.column = column


class Instruction(NamedTuple):
    """Push a constant or a name's value, or apply an operation to the top `arity` values."""

    kind: Literal["constant", "name", "apply"]
    value: Any
    column: int
    arity: int = 0
    options: tuple[tuple[str, Any], ...] = ()


class _Token(NamedTuple):
    kind: str
    text: str
    column: int


_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
NAME = rf"[^\W\d{_RAISED}][^\W{_RAISED}]*"
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<raised>⁻?[{_RAISED}]+)|(?P<name>{NAME})|(?P<symbol>\*\*|//|&&|\|\||[<>=!]=|\S)"
)
# One character for one, so that columns stay as they were typed.
_LOOKALIKES = str.maketrans("\u2212\u2013\u2010\u2011\u00d7\u00b7\u22c5\u2217\u00f7\u200b", "----****/ ")
_SPELLINGS = {"**": "^", "≤": "<=", "≥": ">=", "≠": "!=", "&": "and", "&&": "and", "|": "or", "||": "or"}
_SPELLINGS |= {"~": "not", "∞": "inf"}
KEYWORDS = ("and", "or", "not")

_COMPARISON, _SIGN = 4, 7
_PRECEDENCE = {"or": 1, "and": 2, "+": 5, "-": 5, "*": 6, "/": 6, "//": 6, "%": 6, "@": 6, "^": 8}
_PRECEDENCE |= dict.fromkeys(["<", "<=", ">", ">=", "==", "!="], _COMPARISON)

_HINTS = {
    ".": "attributes are not allowed: write sin(x), not np.sin(x)",
    "for": "comprehensions are not allowed: functions act on whole arrays, as in sum(x^2)",
    "if": "write where(condition, a, b) for a choice",
    "=": "unexpected '=': give only the right-hand side, and compare with ==",
    ",": "unexpected ',': decimals take a point, and arrays go in [ ]",
    "'": "strings are not allowed",
    '"': "strings are not allowed",
    "or": "unexpected 'or' or '|': write abs(x) for an absolute value",
    "√": "write sqrt(x) for a square root",
}


def normal_name(name: str) -> str:
    """One spelling for letters that Unicode has twice, such as mu and the micro sign."""
    return unicodedata.normalize("NFKC", name)


def parse(text: str) -> tuple[Instruction, ...]:
    if len(text) > limits.FORMULA_CHARACTERS:
        message = f"the formula has {len(text):,} characters, and the limit is {limits.FORMULA_CHARACTERS:,}"
        raise FormulaError(f"{message}; a large array belongs in [params]", 0)
    parser = _Parser(text)
    parser.expression()
    parser.expect("")
    return tuple(parser.steps)


def _tokens(text: str) -> list[_Token]:
    tokens = []
    for match in _TOKEN.finditer(text.translate(_LOOKALIKES)):
        kind, word, column = str(match.lastgroup), _SPELLINGS.get(match[0], match[0]), match.start()
        if kind == "raised":
            exponent = normal_name(word).translate(_LOOKALIKES)
            tokens += [_Token("symbol", "^", column), _Token("number", exponent, column)]
        elif word in KEYWORDS:
            tokens.append(_Token("symbol", word, column))
        elif kind == "name" or word == "inf":
            tokens.append(_Token("name", normal_name(word), column))
        else:
            tokens.append(_Token(kind, word, column))
    return [*tokens, _Token("end", "", len(text))]


class _Parser:
    """Precedence climbing, which emits the steps in postfix order."""

    def __init__(self, text: str):
        self.tokens = _tokens(text)
        self.position = 0
        self.depth = 0
        self.steps: list[Instruction] = []

    @property
    def next(self) -> _Token:
        return self.tokens[self.position]

    def take(self) -> _Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def accept(self, text: str) -> bool:
        found = self.next.text == text
        self.position += found
        return found

    def expect(self, text: str) -> None:
        if self.accept(text):
            return
        token = self.next
        if token.kind == "end":
            raise FormulaError(f"a '{text}' is missing", token.column)
        if token.text not in _HINTS and (token.kind != "symbol" or token.text == "("):
            raise FormulaError("an operator is missing here: write a product with *", token.column)
        raise self.unexpected()

    def unexpected(self) -> FormulaError:
        if self.next.kind == "end":
            message = "the formula ends too soon" if self.position else "the formula is empty"
        else:
            message = _HINTS.get(self.next.text, f"unexpected {self.next.text!r}")
        return FormulaError(message, self.next.column)

    def apply(self, operation: str, token: _Token, arity: int, **options: Any) -> None:
        self.steps.append(Instruction("apply", operation, token.column, arity, tuple(options.items())))

    def expression(self, above: int = 0) -> None:
        """Read operands for as long as the operators between them bind more tightly than `above`."""
        if self.depth > limits.FORMULA_NESTING:
            message = f"the formula is nested more deeply than the limit of {limits.FORMULA_NESTING}"
            raise FormulaError(message, self.next.column)
        self.depth += 1
        self.operand()
        while (precedence := _PRECEDENCE.get(self.next.text, 0)) > above:
            token = self.next
            if precedence == _COMPARISON:  # a < x < b is one operation
                relations = []
                while _PRECEDENCE.get(self.next.text) == _COMPARISON:
                    relations.append(self.take().text)
                    self.expression(_COMPARISON)
                self.apply("<compare>", token, len(relations) + 1, relations=tuple(relations))
            else:  # only ^ groups from the right
                self.expression(_SIGN if self.take().text == "^" else precedence)
                self.apply(token.text, token, 2)
        self.depth -= 1

    def operand(self) -> None:
        token = self.next
        if self.accept("-") or self.accept("+"):
            self.expression(_SIGN)
            if token.text == "-":
                self.apply("negative", token, 1)
        elif self.accept("not"):
            self.expression(_COMPARISON - 1)
            self.apply("not", token, 1)
        else:
            self.atom()
            while self.next.text == "[":
                self.subscript()

    def atom(self) -> None:
        token = self.next
        if token.kind == "number":
            if math.isinf(value := float(self.take().text)):
                raise FormulaError("this number is too large: write inf for infinity", token.column)
            self.steps.append(Instruction("constant", value, token.column))
        elif token.kind == "name":
            self.take()
            if self.accept("("):
                self.call(token)
            else:
                self.steps.append(Instruction("name", token.text, token.column))
        elif self.accept("("):
            self.expression()
            self.expect(")")
        elif self.accept("["):
            self.expression()
            count = 1
            while self.accept(",") and self.next.text != "]":
                self.expression()
                count += 1
            self.expect("]")
            self.apply("<list>", token, count)
        else:
            raise self.unexpected()

    def call(self, function: _Token) -> None:
        count, options = 0, dict[str, int]()
        while self.next.text != ")":
            if self.next.kind == "name" and self.tokens[self.position + 1].text == "=":
                keyword = self.take()
                self.position += 1
                if keyword.text in options:
                    raise FormulaError("this argument is given twice", keyword.column)
                is_truth = self.next.text.lower() in ("true", "false")
                options[keyword.text] = (
                    int(self.take().text.lower() == "true") if is_truth else self.integer()
                )
            elif options:
                raise FormulaError("the arguments with a name must come last", self.next.column)
            else:
                self.expression()
                count += 1
            if not self.accept(","):
                break
        self.expect(")")
        self.steps.append(Instruction("apply", function.text, function.column, count, tuple(options.items())))

    def subscript(self) -> None:
        bracket = self.take()
        index = [self.index()]
        while self.accept(","):
            index.append(self.index())
        self.expect("]")
        self.apply("<index>", bracket, 1, index=tuple(index))

    def index(self) -> int | slice:
        start = None if self.next.text == ":" else self.integer()
        if start is not None and self.next.text != ":":
            return start
        bounds = [start]
        while len(bounds) < 3 and self.accept(":"):
            bounds.append(None if self.next.text in (":", ",", "]") else self.integer())
        return slice(*bounds)

    def integer(self) -> int:
        sign = -1 if self.accept("-") else 1
        if not re.fullmatch("[0-9]{1,9}", self.next.text):
            raise FormulaError(
                "an index, or an argument with a name, must be a whole number, written out", self.next.column
            )
        return sign * int(self.take().text)
