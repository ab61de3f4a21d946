"""The types of Stan's expressions, and the promotions between them."""

from typing import NamedTuple

_ELEMENT_RANKS = {"vector": 1, "row_vector": 1, "matrix": 2}


class Type(NamedTuple):
    """An unsized Stan type: `array_rank` array dimensions around a `base`.

    `base` is "int", "real", "vector", "row_vector", "matrix", a complex form of one of these as
    Stan spells it, "tuple" with its `members`, or one of "string", "function" and "void".
    """

    base: str
    array_rank: int = 0
    members: tuple["Type", ...] = ()

    @property
    def form(self) -> str:
        """The base, with its complex and real forms taken as one: "real" for any scalar."""
        return "real" if self.base in ("int", "complex") else self.base.removeprefix("complex_")

    @property
    def rank(self) -> int:
        """Count the indices that reach one number."""
        return self.array_rank + _ELEMENT_RANKS.get(self.form, 0)

    @property
    def is_scalar(self) -> bool:
        return self.form == "real" and not self.array_rank

    @property
    def is_complex(self) -> bool:
        return self.base.startswith("complex")

    @property
    def element(self) -> "Type":
        """The type without its array dimensions."""
        return self._replace(array_rank=0)

    @property
    def scalar(self) -> "Type":
        return INT if self.base == "int" else COMPLEX if self.is_complex else REAL

    def in_array(self, rank: int = 1) -> "Type":
        return self._replace(array_rank=self.array_rank + rank)

    def with_form(self, form: str) -> "Type":
        """Give the scalar, vector, row vector or matrix of the same kind of number."""
        if form == "real":
            return self.scalar
        return Type(f"complex_{form}" if self.is_complex else form)

    def of_scalars(self, scalar: "Type") -> "Type":
        """Give the same container with another kind of number."""
        return scalar.with_form(self.form).in_array(self.array_rank)

    def __str__(self) -> str:
        base = f"tuple({', '.join(map(str, self.members))})" if self.members else self.base
        return f"array[{',' * (self.array_rank - 1)}] {base}" if self.array_rank else base


INT, REAL, COMPLEX = Type("int"), Type("real"), Type("complex")
VECTOR, ROW_VECTOR, MATRIX = Type("vector"), Type("row_vector"), Type("matrix")
STRING, FUNCTION, VOID = Type("string"), Type("function"), Type("void")

_WIDENING = (INT, REAL, COMPLEX)


def tuple_of(*members: Type) -> Type:
    return Type("tuple", 0, members)


def widest_scalar(*types: Type) -> Type:
    return max((each.scalar for each in types), key=_WIDENING.index)


def common_type(*types: Type) -> Type:
    """Give the type to which some of the same shape are all promoted."""
    if types[0].members:
        columns = zip(*(each.members for each in types), strict=True)
        return types[0]._replace(members=tuple(common_type(*column) for column in columns))
    return types[0].of_scalars(widest_scalar(*types))


def promotions(given: Type, wanted: Type) -> int | None:
    """Count the steps from int to real to complex that make one type another, if any do."""
    if given == wanted:
        return 0
    if (given.form, given.array_rank) != (wanted.form, wanted.array_rank):
        return None
    if given.members:
        steps = list(map(promotions, given.members, wanted.members))
        fits = len(given.members) == len(wanted.members) and None not in steps
        return sum(step or 0 for step in steps) if fits else None
    distance = _WIDENING.index(wanted.scalar) - _WIDENING.index(given.scalar)
    return distance if distance > 0 else None
