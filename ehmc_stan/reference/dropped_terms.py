"""The terms that Stan drops from a univariate density, as Stan code.

The formulas of `univariate` are run on text in place of numbers.
"""

from collections.abc import Callable, Sequence
from typing import Any

from ehmc_stan.reference.univariate import UNIVARIATE

_FAMILIES = {family.name: family for family in UNIVARIATE}
_FUNCTIONS = {
    **{"add": "({} + {})", "subtract": "({} - {})", "multiply": "({} * {})", "negative": "(-{})"},
    **{"divide": "({} * 1.0 / {})", "power": "pow({}, {})", "absolute": "abs({})"},
    **{name: f"{name}({{}})" for name in ("log", "log1p", "exp", "sqrt", "square")},
    **{"gammaln": "lgamma({})", "betaln": "lbeta({}, {})", "xlogy": "lmultiply({}, {})"},
    "xlog1py": "lmultiply({}, 1 + {})",
}


def _operator(name: str, is_reflected: bool = False) -> Callable[..., "_Code"]:
    return lambda *given: _Code.of(name, *given[:: -1 if is_reflected else 1])


class _Code:
    """A Stan expression that NumPy's and Python's arithmetic extends."""

    def __init__(self, text: str) -> None:
        self.text = text

    @classmethod
    def of(cls, name: str, *given: Any) -> "_Code":
        texts = (each.text if isinstance(each, _Code) else f"({float(each)!r})" for each in given)
        return cls(_FUNCTIONS[name].format(*texts))

    def __array_ufunc__(self, function: Any, _: str, *given: Any) -> "_Code":
        return self.of(function.__name__, *given)

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("multiply")
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __neg__, __abs__, __pow__ = _operator("negative"), _operator("absolute"), _operator("power")


def dropped_terms(name: str, arguments: Sequence[str], autodiff: tuple[bool, ...]) -> str | None:
    """Give the sum that Stan drops for scalar arguments, or None if it is not known."""
    try:
        total = sum(_FAMILIES[name].dropped(tuple(map(_Code, arguments)), autodiff), _Code("0"))
    except (KeyError, TypeError):
        return None
    return str(total.text)
