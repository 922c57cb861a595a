"""The grammar of formulas, from the loosest binding to the tightest.

comparison = sum {("<" | "<=" | ">" | ">=" | "==" | "!=") sum}
sum        = product {("+" | "-") product}
product    = signed {("*" | "/") signed}
signed     = {"+" | "-"} power
power      = atom ["^" signed | superscript]
atom       = number | name | name "(" comparison {"," comparison} ")" | "(" comparison ")"
"""

from collections.abc import Callable, Container
from dataclasses import dataclass
from functools import cached_property

from nmom_fem.errors import InputError
from nmom_fem.problem.formula.operations import COMPARISONS, FUNCTIONS
from nmom_fem.problem.formula.tokens import Source, Token, tokenize

# UFL recurses over the second derivative of a potential, which is several times as deep.
MAX_DEPTH = 24

_DECIMAL_HINT = "Write decimals with a point: 0.5, not 0,5."


@dataclass(frozen=True)
class Node:
    kind: str  # number, name, call, negative, power, product, sum or comparison
    token: Token
    operands: tuple["Node", ...] = ()
    operators: tuple[Token, ...] = ()  # between the operands of a chain

    @cached_property
    def depth(self) -> int:
        """The depth of the tree, with each chain of operands evaluated as a balanced tree."""
        if not self.operands:
            return 0
        levels = max(1, (len(self.operands) - 1).bit_length())
        return levels + max(operand.depth for operand in self.operands)


def parse(source: Source) -> Node:
    """The syntax tree of a formula."""
    return _Parser(source).formula()


class _Parser:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.tokens = tokenize(source)
        self.position = 0
        self.nesting = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def take(self) -> Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def formula(self) -> Node:
        tree = self.comparison()
        if self.next.kind != "end":
            raise self.stray_token()
        return tree

    def comparison(self) -> Node:
        return self.chain("comparison", COMPARISONS, self.sum)

    def sum(self) -> Node:
        return self.chain("sum", ("+", "-"), self.product)

    def product(self) -> Node:
        return self.chain("product", ("*", "/"), self.signed)

    def chain(self, kind: str, symbols: Container[str], operand: Callable[[], Node]) -> Node:
        operands, operators = [operand()], []
        while self.next.text in symbols:
            operators.append(self.take())
            operands.append(operand())
        if not operators:
            return operands[0]
        return self.within_depth(Node(kind, operators[0], tuple(operands), tuple(operators)))

    def signed(self) -> Node:
        first, negative = self.next, False
        while self.next.text in ("+", "-"):
            negative ^= self.take().text == "-"
        operand = self.power()
        return self.within_depth(Node("negative", first, (operand,))) if negative else operand

    def power(self) -> Node:
        base, token = self.atom(), self.next
        if token.kind == "superscript":
            exponent = Node("number", self.take())
        elif token.text == "^":
            exponent = self.nested(self.take(), self.signed)
        else:
            return base
        return self.within_depth(Node("power", token, (base, exponent)))

    def atom(self) -> Node:
        token = self.take()
        if token.text in FUNCTIONS:
            return self.call(token)
        if token.kind == "name" and self.next.text == "(":
            raise self.not_a_function(token)
        if token.kind in ("number", "name"):
            return Node(token.kind, token)
        if token.text != "(":
            cause = "ends" if token.kind == "end" else f"has '{token.text}'"
            raise self.source.mistake(token.start, f"{cause} where a value should be")
        inside = self.nested(token, self.comparison)
        self.close(token)
        return inside

    def call(self, function: Token) -> Node:
        if self.next.text != "(":
            cause = f"needs round brackets after {function.text}"
            raise self.source.mistake(self.next.start, cause, f"Write {function.text}(...).")
        bracket = self.take()
        arguments, decimal_commas = [self.nested(bracket, self.comparison)], []
        while self.next.text == ",":
            if self.at_decimal_comma():
                decimal_commas.append(self.next)
            self.take()
            arguments.append(self.nested(bracket, self.comparison))
        self.close(bracket)
        counts = FUNCTIONS[function.text].arguments
        # max(0,5) has one reading, but max(x, 0,5) has two.
        if decimal_commas and (len(arguments) > 2 or 2 not in counts):
            hint = f"{_DECIMAL_HINT} Between two arguments, put a space after the comma."
            raise self.source.mistake(decimal_commas[0].start, "has a comma in a number", hint)
        if len(arguments) not in counts:
            wanted = f"{counts.start} or more" if len(counts) > 1 else counts.start
            cause = f"gives {function.text} {len(arguments)} argument(s), and it takes {wanted}"
            raise self.source.mistake(function.start, cause)
        return self.within_depth(Node("call", function, tuple(arguments)))

    def close(self, bracket: Token) -> None:
        if self.next.kind == "end":
            raise self.source.mistake(bracket.start, "has a bracket that is never closed")
        if self.next.text != ")":
            raise self.stray_token()
        self.take()

    def nested(self, opening: Token, rule: Callable[[], Node]) -> Node:
        self.nesting += 1
        if self.nesting > MAX_DEPTH:
            raise self.too_deep(opening)
        inside = rule()
        self.nesting -= 1
        return inside

    def within_depth(self, node: Node) -> Node:
        if node.depth > MAX_DEPTH:
            raise self.too_deep(node.token)
        return node

    def too_deep(self, token: Token) -> InputError:
        return self.source.mistake(token.start, f"is nested deeper than {MAX_DEPTH} levels")

    def at_decimal_comma(self) -> bool:
        before, comma, after = self.tokens[self.position - 1 : self.position + 2]
        touching = before.stop == comma.start and comma.stop == after.start
        return touching and before.text.isdigit() and after.text[:1].isdigit()

    def not_a_function(self, name: Token) -> InputError:
        hint = f"For a product, write {name.text}*(...). " if len(name.text) <= 2 else ""
        hint += f"The functions are {', '.join(FUNCTIONS)}."
        return self.source.mistake(name.start, f"has the unknown function '{name.text}'", hint)

    def stray_token(self) -> InputError:
        """The error for a token that follows a complete value and is no operator."""
        before, token = self.tokens[self.position - 1], self.next
        if token.text == ",":
            hint = _DECIMAL_HINT if self.at_decimal_comma() else ""
            return self.source.mistake(token.start, "has an unexpected comma", hint)
        if token.text == ")":
            return self.source.mistake(token.start, "closes a bracket that was never opened")
        if token.kind == "superscript" or token.text == "^":
            return self.source.mistake(token.start, "has two exponents", "Add brackets.")
        hint = "Write products with *: 2*x, not 2x."
        if before.kind == token.kind == "number":
            hint = "Write a number with no spaces and at most one point, and products with *."
        return self.source.mistake(token.start, "lacks an operator", hint)
