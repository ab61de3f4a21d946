"""A program's `~` statements, and the same program with the constants that they drop.

Stan's compiler gives no syntax tree that we could read. This can be small because it assumes code
that the compiler has accepted.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

_DISCRETE = re.compile(
    r"bernoulli|binomial|beta_(neg_)?binomial|categorical|dirichlet_multinomial|discrete_range"
    r"|hypergeometric|multinomial|neg_binomial|ordered_|poisson|yule_simon|laplace_marginal"
)
_HEADER = re.compile(r"\s*(?:(?:for|while|if)\s*(?=\()|else\b|\{[\s{}]*\})")
_DISTRIBUTION = re.compile(r"\s*(\w+)\s*(?=\()")
_UNNORMALIZED = re.compile(r"_lup([dm])f\b")
_BRACKET = re.compile(r"[()\[\]{}]")


class Tilde(NamedTuple):
    """The statement `variate ~ distribution(arguments) truncation;` at `start:end` of the code."""

    start: int
    end: int
    variate: str
    distribution: str
    arguments: str
    truncation: str


def closing(code: str, opening: int) -> int:
    """Give the place after the bracket that closes the one at `opening`."""
    depth = 0
    for bracket in _BRACKET.finditer(code, opening):
        depth += 1 if bracket[0] in "([{" else -1
        if not depth:
            return bracket.end()
    return len(code)


def statement_start(code: str, place: int) -> int:
    """Give where the simple statement begins that has its operator at `place`."""
    start, unclosed = code.rfind(";", 0, place) + 1, []
    for brace in re.compile("[{}]").finditer(code, start, place):
        if brace[0] == "{":
            unclosed.append(brace.end())
        elif unclosed:
            unclosed.pop()
        else:
            start = brace.end()
    start = max([start, *unclosed])
    while header := _HEADER.match(code, start):
        is_condition = header[0].strip() in ("for", "while", "if")
        start = closing(code, header.end()) if is_condition else header.end()
    return start


def tildes(code: str) -> Iterator[Tilde]:
    """Find the `~` statements in code without comments or strings."""
    for mark in re.finditer("~", code):
        name, start = _DISTRIBUTION.match(code, mark.end()), statement_start(code, mark.start())
        assert name is not None
        after = closing(code, name.end())
        end = code.index(";", after)
        parts = code[start : mark.start()], name[1], code[name.end() + 1 : after - 1]
        yield Tilde(start, end + 1, *(part.strip() for part in (*parts, code[after:end])))


def _call(code: str, tilde: Tilde, normalized: bool) -> str:
    name = tilde.distribution
    own = re.search(rf"\breal\s+{name}_lp([dm])f\b", code)
    kind = own[1] if own else "m" if _DISCRETE.match(name) else "d"
    return f"{name}_l{'' if normalized else 'u'}p{kind}f({tilde.variate} | {tilde.arguments})"


def with_constants(code: str) -> str:
    """Rewrite code so that its log density has every constant, whatever `propto` is.

    A truncated statement stays, since Stan never drops its truncation, and gets back the rest.
    """
    code = _UNNORMALIZED.sub(r"_lp\1f", code)
    pieces, done = [], 0
    for tilde in tildes(code):
        statement = f" target += {_call(code, tilde, True)};"
        if tilde.truncation:
            dropped = f"{_call(code, tilde, True)} - {_call(code, tilde, False)}"
            statement = f" {{ {code[tilde.start : tilde.end]} target += {dropped}; }}"
        pieces += [code[done : tilde.start], statement]
        done = tilde.end
    return "".join([*pieces, code[done:]])
