"""Counting the work of one gradient, by running the density with a meter on each operation.

Only operations that depend on a parameter count. The embedded runtime's fast mode computes equal
values once, and reduces a normal regression to sufficient statistics, so the count can do the same.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.language import tree as t
from ehmc_stan.language.dependence import Dependence
from ehmc_stan.language.scopes import is_single
from ehmc_stan.language.signatures import DENSITY_SUFFIX
from ehmc_stan.language.traversal import assigned_names, children, find
from ehmc_stan.reference.evaluation import Evaluator
from ehmc_stan.reference.statements import Translator

_SPECIAL = re.compile(r"exp|log|pow|gamma|beta|Phi|erf|sin|cos|tan|bessel|softmax|cdf|_lu?p|gp_")
# This density needs no logarithm for each element.
_NORMAL = re.compile(r"(std_)?normal_lu?pdf")
_PRODUCTS = re.compile(r"^multiply$|crossprod|quad_form$|self_transpose|mdivide")
_FACTORIZING = re.compile(
    r"cholesky_dec|inverse|chol2inv|determinant|eigen|svd|singular|qr_|matrix_(exp|power)|schur"
    r"|multi_(normal|student|gp)|wishart|lkj_corr_lu?p|mdivide_(left|right)(_spd)?$"
)


class Work(NamedTuple):
    """The operations of a gradient, by kind.

    Attributes:
        products: The multiplications of dense linear algebra.
        elements: The elements that arithmetic or indexing passes over.
        scalars: The operations on single numbers, and the values of densities and of functions
            such as `exp`.
    """

    products: float = 0
    elements: float = 0
    scalars: float = 0


def count_work(evaluator: Evaluator, flow: Dependence, position: Floats, is_fast: bool) -> Work:
    """Count at a position, for the fast mode or for a plain evaluation.

    `flow` is that of the density in the evaluator's own tree.
    """
    meters = _Meters(evaluator.tree, flow, len(position), is_fast)
    evaluator.translated_by(partial(_MeteringTranslator, meters)).density(position)
    return Work(*map(sum, zip(Work(), *(each.work() for each in meters.all), strict=True)))


def _identity(node: t.Node) -> tuple[t.Node, ...]:
    """Know an operation by its operands, since the translator makes calls of some operators."""
    return tuple(children(node))


class _Meter:
    """The count for one place in the program. At most `most` values are computed there."""

    def __init__(self, name: str, is_fast: bool, most: float) -> None:
        self.name, self.is_fast, self.most = name, is_fast, most
        self.is_special = bool(_SPECIAL.search(name)) and not (
            _FACTORIZING.search(name) or _NORMAL.match(name)
        )
        self.scalars: list[Any] = []
        self.containers: dict[Any, tuple[int, int]] = {}

    def result(self, value: Any) -> Any:
        """Count an operation by its result, and pass that on."""
        if type(value) is np.ndarray:
            self.arguments(value)
        else:
            self.scalars.append(value)
        return value

    def call(self, function: Callable[..., Any], *values: Any) -> Any:
        result = function(*values)
        self.arguments(*values, result)
        return result

    def arguments(self, *values: Any) -> None:
        arrays = [each for each in values if type(each) is np.ndarray and each.dtype != object]
        if not arrays:
            self.scalars.append(tuple(x for x in values if type(x) not in (list, np.ndarray)))
            return
        key = len(self.containers)
        if self.is_fast:
            key = hash(tuple(x.tobytes() for x in values if isinstance(x, np.ndarray | np.number)))
        if key not in self.containers:
            self.containers[key] = self._sizes(arrays)

    def _sizes(self, arrays: list[Any]) -> tuple[int, int]:
        """Give the products and the elements of one call."""
        matrices, products = [each for each in arrays if each.ndim == 2], 0
        if matrices and _FACTORIZING.search(self.name):
            numbers = max(each.size for each in arrays)
            return numbers * max(min(each.shape) for each in matrices), numbers
        if matrices and "_glm_" in self.name:
            design = max(matrices, key=np.size)
            rows = self._count(design @ np.sqrt(np.arange(design.shape[1]) + np.pi))
            return rows * design.shape[1], rows
        if matrices and _PRODUCTS.search(self.name):
            # The sizes nm, mk and nk of two factors and their product give nmk.
            sizes = [each.size for each in (arrays[0], *arrays[-2:])]
            products, arrays = math.isqrt(math.prod(sizes)), arrays[-1:]
        return products, max(map(self._count, arrays))

    def _count(self, values: Any) -> int:
        if not self.is_fast or self.name.startswith("gp_"):
            return int(values.size)
        ordered = np.sort(values, axis=None)
        return 1 + int(np.count_nonzero(ordered[1:] != ordered[:-1]))

    def work(self) -> Work:
        scalars = len(set(self.scalars) if self.is_fast else self.scalars)
        products, elements = map(sum, zip((0, 0), *self.containers.values(), strict=True))
        if self.most < math.inf:  # what is left of a regression is plain arithmetic
            share = min(1, self.most / max(1, scalars + elements))
            return Work(share * products, share * (elements + scalars))
        if self.is_special:
            return Work(products, 0, elements + scalars)
        return Work(products, elements, scalars)


class _Meters:
    """Makes the meters of a program, and knows which of its operations the runtime saves."""

    def __init__(self, tree: t.Tree, flow: Dependence, dimension: int, is_fast: bool) -> None:
        self.all: list[_Meter] = []
        self.varies = flow.varies
        self._dimension, self._is_fast = dimension, is_fast
        self._sources: dict[t.Symbol | None, list[t.Expression]] = defaultdict(list)
        self._sufficient: set[tuple[t.Node, ...]] = set()
        for declaration in find(t.Declare, tree):
            self._sources[declaration.symbol] += filter(None, [declaration.value])
        for assignment in find(t.Assign, tree):
            self._sources[assigned_names(assignment.target)[0].symbol].append(assignment.value)
        terms = (each.value for each in find(t.Increment, tree))
        for call in (*terms, *(each.density for each in find(t.Tilde, tree))) if is_fast else ():
            if isinstance(call, t.Call) and self._is_regression(call):
                self._sufficient.update(
                    map(_identity, (call, *self._linear_parts(call.arguments[1])))
                )

    def new(self, node: t.Node, name: str) -> _Meter:
        most = self._dimension if _identity(node) in self._sufficient else math.inf
        self.all.append(_Meter(name, self._is_fast, most))
        return self.all[-1]

    def _is_regression(self, call: t.Call) -> bool:
        if not re.fullmatch(r"(log)?normal(_id_glm)?_lu?pdf", call.name):
            return False
        variate, *_, scale = call.arguments
        return not self.varies(variate) and scale.type.is_scalar and type(scale) is not t.Indexed

    def _linear_parts(self, node: t.Node) -> Iterator[t.Node]:
        """Yield the operations that make a mean from its coefficients and the data."""
        match node:
            case t.Name(symbol=symbol):
                parts: Any = self._sources.pop(symbol, ())
            case t.Binary("+" | "-") | t.Indexed() | t.Unary() | t.Call("rep_vector"):
                parts = children(node)
            case t.Binary("*" | ".*" | "/", left, right) if not (
                self.varies(left) and self.varies(right)
            ):
                parts = left, right
            case _:
                return
        yield node
        for part in parts:
            yield from self._linear_parts(part)


class _MeteringTranslator(Translator):
    """Writes code that reports to meters. It leaves out checks, and densities that are only summed.

    So it runs at most points that the program rejects.
    """

    def __init__(self, meters: _Meters, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.meters = meters

    def value(self, node: t.Expression) -> str:
        code = super().value(node)
        is_gather = isinstance(node, t.Indexed) and not all(map(is_single, node.indices))
        return self._metered(node, code) if is_gather else code

    def python_operation(self, node: t.Binary) -> str:
        return self._metered(node, super().python_operation(node))

    def _metered(self, node: t.Expression, code: str) -> str:
        if not self.meters.varies(node):
            return code
        return f"{self.constant(self.meters.new(node, '').result)}({code})"

    def linked(self, node: t.Call) -> Any:
        function = super().linked(node)
        if node.type.base == "int" or not self.meters.varies(node):
            return function
        return partial(self.meters.new(node, node.name).call, function)

    def constraint(self, node: t.Declare) -> None:
        pass

    def defer(self, node: t.Tilde | t.Increment) -> bool:
        call = node.density if isinstance(node, t.Tilde) else node.value
        if not (isinstance(call, t.Call) and DENSITY_SUFFIX.search(call.name)) or call.function:
            return False
        if self.meters.varies(call):
            count = self.constant(self.meters.new(call, call.name).arguments)
            self.write(node, f"{count}({self.listed(call.arguments)})")
        return True
