"""Writing out what `T[ , ]` stands for.

Stan's compiler does that with a count of elements which the embedded runtime takes for 0. It also
passes an infinite bound to the distribution function, whose gradient is then not a number.
"""

from typing import Any

from ehmc_stan.language import tree as t
from ehmc_stan.language.parsing import parse_statements
from ehmc_stan.language.printing import operand, show
from ehmc_stan.language.rewrites.editing import PREFIX
from ehmc_stan.language.traversal import find, rebuilt, symbols_in
from ehmc_stan.language.types import INT

_INFINITIES = ("negative_infinity()", "positive_infinity()")
_INDEX = f"{PREFIX}element"


def expand_truncations(tree: t.Tree) -> t.Tree:
    """Replace each truncation by a test of the bounds, and the normalizer of every element."""
    if not any(tilde.truncation for tilde in find(t.Tilde, tree)):
        return tree

    def replace(node: t.Node, copy: Any) -> Any:
        if not (isinstance(node, t.Tilde) and node.truncation):
            return copy
        copy.truncation = None
        added = parse_statements(_outside(node) + _normalizer(node), node.line)
        return t.Block((copy, *added), line=node.line)

    return rebuilt(tree, replace)


def _bounds(node: t.Tilde) -> list[t.Expression | None]:
    """Give the two bounds, with None for one that is absent or written as infinite."""
    assert node.truncation
    given = zip((node.truncation.lower, node.truncation.upper), _INFINITIES, strict=True)
    return [bound if bound and show(bound) != infinity else None for bound, infinity in given]


def _outside(node: t.Tilde) -> str:
    """Give statements that add −∞ for a variate out of bounds. A branch would be slower."""
    variate, tests = node.variate, []
    for bound, extreme, sign in zip(_bounds(node), ("min", "max"), ("", "-"), strict=True):
        if bound:
            nearest = operand(variate) if variate.type.is_scalar else f"{extreme}({show(variate)})"
            tests.append(f"target += log(step({sign}(1.0 * {nearest} - {operand(bound)})));")
    if variate.type.is_scalar:
        return "".join(tests)
    return f"if (size({show(variate)}) > 0) {{ {''.join(tests)} }}"


def _may_be_infinite(bound: t.Expression) -> bool:
    """A bound of parameters is taken for finite, since a test of it would be a branch."""
    symbols = symbols_in(bound)
    is_fixed = all(each.block in (t.FUNCTIONS, t.DATA, t.TRANSFORMED_DATA) for each in symbols)
    return bound.type != INT and is_fixed and bool(symbols or any(find(t.Call, bound)))


def _normalizer(node: t.Tilde) -> str:
    lower, upper = _bounds(node)
    return _by_cases(node, lower, upper, [b for b in (lower, upper) if b and _may_be_infinite(b)])


def _by_cases(
    node: t.Tilde,
    lower: t.Expression | None,
    upper: t.Expression | None,
    tested: list[t.Expression],
) -> str:
    if not tested:
        return _log_mass(node, lower, upper)
    bound, *rest = tested
    without = _by_cases(
        node, None if bound is lower else lower, upper if bound is lower else None, rest
    )
    finite = _by_cases(node, lower, upper, rest)
    return f"if (is_inf({show(bound)})) {{ {without} }} else {{ {finite} }}"


def _log_mass(node: t.Tilde, lower: t.Expression | None, upper: t.Expression | None) -> str:
    """Give the statement that divides by the mass between the bounds."""
    if not (lower or upper):
        return ""
    containers = [each for each in node.arguments if not each.type.is_scalar]
    by_element = bool(lower and upper and containers)

    def tail(suffix: str, bound: str) -> str:
        given = (
            f"{operand(each)}[{_INDEX}]" if by_element and each in containers else show(each)
            for each in node.arguments
        )
        return f"{node.distribution}_{suffix}({', '.join((bound, *given))})"

    # A discrete variate may equal its lower bound.
    below = operand(lower) + " - 1" * node.density.name.endswith("mf") if lower else ""
    if lower and upper:
        mass = f"log_diff_exp({tail('lcdf', show(upper))}, {tail('lcdf', below)})"
    else:
        mass = tail("lcdf", show(upper)) if upper else tail("lccdf", below)
    if by_element:
        return f"for ({_INDEX} in 1:size({show(containers[0])})) target += -{mass};"
    repeats = "" if containers or node.variate.type.is_scalar else f" * size({show(node.variate)})"
    return f"target += -{mass}{repeats};"
