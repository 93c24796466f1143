"""The types of what users give, for editors and type checkers."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from graphpde.spaces.data.points import Points

#: A number, an array, a `Field` or a pandas object; an attribute's name; a dictionary by label; or
#: a vectorized function of `Points`.
Data: TypeAlias = ArrayLike | str | Mapping[Any, Any] | Callable[[Points], Any]

#: Data that is true or false; or labels, pairs of labels, or the names of sides.
Region: TypeAlias = Data | Hashable | Iterable[Any]

#: A pair ``(low, high)``, in which None means no bound.
Bounds: TypeAlias = tuple[Data | None, Data | None] | list[Any]

#: A formula, a numpy polynomial, ``{power: data}``, or a function with its two derivatives.
Nonlinearity: TypeAlias = (
    str | Callable[[Any], Any] | Mapping[int, Data] | Iterable[Callable[[Any], Any]]
)
