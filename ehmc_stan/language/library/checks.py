"""The checks of arguments that a definition may make.

Stan's functions cannot take strings, so these are written out where they are called:

    check(condition, "text", ...);         rejects, with the text
    check_size(condition, "text", ...);    ends the run, as Stan's errors about sizes do
    check_match(m, n, "the sizes of ..");  ends it unless the two are equal
    check_square(A, "the matrix");         ends it unless the matrix is square
    check_positive(x, "the scale");        and the others of `_RANGES`, for a scalar or a container
"""

from typing import Any

from ehmc_stan.language import tree as t
from ehmc_stan.language.parsing import parse_expression
from ehmc_stan.language.printing import operand
from ehmc_stan.language.traversal import rebuilt

_FATAL = ("check_size", "check_match", "check_square")
# Stan's tolerance for the constraints of a simplex, a unit vector and a symmetric matrix.
CONSTRAINT_TOLERANCE = 1e-8
# Each condition fails for a NaN, which reaches the sum.
_RANGES = {
    "check_number": ("!is_nan({magnitude})", "a number"),
    "check_finite": ("{magnitude} < positive_infinity()", "finite"),
    "check_positive": ("{least} > 0 && {sum} < positive_infinity()", "positive and finite"),
    "check_nonnegative": ("{least} >= 0 && {sum} < positive_infinity()", "finite and at least 0"),
    "check_probability": ("{least} >= 0 && {greatest} <= 1 && {sum} >= 0", "between 0 and 1"),
    "check_simplex": (
        "{least} >= 0 && abs({sum} - 1) <= " + str(CONSTRAINT_TOLERANCE),
        "a simplex",
    ),
}


def is_check(call: t.Call) -> bool:
    return call.name in ("check", *_FATAL, *_RANGES)


def written_out(original: t.Call, copy: t.Call, owner: str) -> t.Statement:
    """Give the statement that a check stands for. Its message starts with the name `owner`."""
    condition = copy.arguments[0]
    words: list[Any] = list(copy.arguments[1:])
    if original.name == "check_square":
        subject = t.String(f"the sizes of {words[0].text}")
        words = [t.Call("cols", (rebuilt(condition),)), subject]
        condition = t.Call("rows", (condition,))
    if original.name in ("check_match", "check_square"):
        first, (second, subject) = condition, words
        condition = t.Binary("==", rebuilt(first), rebuilt(second))
        words = [subject, t.String(" are "), first, t.String(" and "), second]
        words.append(t.String(", but must match in size"))
    if original.name in _RANGES:
        value, x = condition, operand(condition)
        parts = {"least": x, "greatest": x, "sum": x, "magnitude": f"abs({x})"}
        if not original.arguments[0].type.is_scalar:
            parts = {"least": f"min({x})", "greatest": f"max({x})", "sum": f"sum({x})"}
            parts["magnitude"] = f"sum(abs({x}))"
        template, wanted = _RANGES[original.name]
        condition = parse_expression(template.format(**parts))
        words += [t.String(" is "), value, t.String(f", but must be {wanted}")]
    action = "fatal_error" if original.name in _FATAL else "reject"
    stop = t.Call(action, (t.String(f"{owner}: "), *words))
    return t.If(t.Unary("!", condition), t.CallStatement(stop))
