"""Loops that run as Python while that is quicker than compiling them, and threads for them.

A *kernel* is written once. Its machine code is used as soon as numba's cache on disk has it.
Otherwise the kernel runs as Python, until that has taken or would take about as long as compiling.
Both ways round alike, so a result does not depend on which one ran.

The environment variable ``GRAPHPDE_COMPILE`` overrides this with ``always`` or ``never``.
"""

from __future__ import annotations

import os
import sys
import threading
import time
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, cached_property, partial, update_wrapper, wraps
from pathlib import Path
from types import FunctionType, MethodType
from typing import Any, TypeVar

import numpy as np

from graphpde.support.errors import check_choice
from graphpde.support.progress import announce

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_SECONDS_PER_ENTRY = 5e-7  # that Python takes for each entry of a kernel's arrays
_EXPECTED_CALLS = 5  # that follow one of the same size
#: The share of its patience that a short kernel has in a process that runs machine code already.
#: Such a user has large problems, and would otherwise pay for the Python in every process again.
_HASTE = 0.1
_WORTH_LOADING = 0.05  # seconds in Python, from which numba is imported to look into its cache
_PLAIN = np.ndarray, int, float, np.generic, type(None)


class _NotInCache(Exception):
    """Stops numba where it would start to compile."""


class _Thread(threading.local):
    is_in_python = False  # a kernel that runs as Python calls the others as Python too
    may_compile = False


_thread = _Thread()
_generics: list[Callable[..., Any]] = []  # those that numba has not been told of yet


class Kernel:
    """A function of numbers, arrays and named tuples of those. See `kernel`."""

    any_has_code = False  # whether this process has run machine code

    def __init__(
        self,
        function: Callable[..., Any],
        options: dict[str, Any],
        patience: float,
        work: Callable[..., float] | None,
        has_parts: bool,
    ) -> None:
        update_wrapper(self, function)
        self.python = function
        self._options = options
        self._patience = patience
        self._work = work or _entries
        self._has_parts = has_parts
        self._spent = 0.0
        self._has_code: bool | None = None  # it is not known before the first look into the cache

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        return self if instance is None else MethodType(self, instance)

    def __call__(self, *arguments: Any) -> Any:
        if _thread.is_in_python or (self._has_parts and not is_compilable(arguments)):
            return self.python(*arguments)
        policy = _policy()
        seconds = 0.0 if self._has_code else _SECONDS_PER_ENTRY * self._work(*arguments)
        is_worth_a_look = "numba" in sys.modules or self._spent + seconds > _WORTH_LOADING
        if policy != "never" and (self._has_code or (self._has_code is None and is_worth_a_look)):
            try:
                result = self._dispatcher(*arguments)
            except _NotInCache:
                self._has_code = bool(self._has_code)
                seconds = _SECONDS_PER_ENTRY * self._work(*arguments)
            else:
                self._has_code = Kernel.any_has_code = True
                return result
        patience = self._patience * (_HASTE if Kernel.any_has_code and not self._has_parts else 1)
        is_worth_compiling = self._spent + _EXPECTED_CALLS * seconds > patience
        if policy == "always" or (policy == "auto" and is_worth_compiling):
            return self._compiled(arguments)
        return self._in_python(arguments)

    def _in_python(self, arguments: tuple[Any, ...]) -> Any:
        start = time.perf_counter()
        _thread.is_in_python = True
        try:
            with np.errstate(all="ignore"):
                return self.python(*arguments)
        finally:
            _thread.is_in_python = False
            self._spent += time.perf_counter() - start

    def _compiled(self, arguments: tuple[Any, ...]) -> Any:
        dispatcher = self._dispatcher
        _thread.may_compile = True
        try:
            result = dispatcher(*arguments)
        finally:
            _thread.may_compile = False
        self._has_code = Kernel.any_has_code = True
        self._spent /= 4  # other types of arguments get some of the patience again
        return result

    @cached_property
    def _dispatcher(self) -> Any:
        """The function for calls from Python. It is cached if there is a folder to write to."""
        njit = partial(_numba().njit, **self._options)
        function = FunctionType(self.python.__code__, self.python.__globals__)
        function.__defaults__ = self.python.__defaults__
        function.__qualname__ = f"{self.python.__qualname__}_{_fingerprint()}"
        try:
            dispatcher = njit(cache=True)(function)
        except RuntimeError:
            dispatcher = njit()(self.python)
        dispatcher.is_kernel = True
        return dispatcher

    @cached_property
    def _inner(self) -> Any:
        """The function for calls from other kernels, which need no code to unpack its arguments."""
        from graphpde.support.linking import inner_function

        return inner_function(self.python, self._options)

    @property
    def _numba_type_(self) -> Any:
        return _numba().typeof(self._inner)


def kernel(
    function: Any = None,
    *,
    inline: bool = False,
    reorder: bool = False,
    allocates: bool = True,
    has_parts: bool = False,
    patience: float = 0.5,
    work: Callable[..., float] | None = None,
) -> Any:
    """Mark a function, or a method of a named tuple, as one that numba can compile.

    Parameters
    ----------
    inline
        Whether to copy it into the kernels that call it.
    reorder
        Whether sums may be reordered, which they must be to run in vector instructions.
    allocates
        Whether it makes or returns arrays. If not, it counts no references, and compiles sooner.
    has_parts
        Whether arguments may also be Python objects, for which it runs as Python. It should then
        leave all long loops to other kernels.
    patience
        About the seconds that compiling takes.
    work
        The number of entries that a call visits, from its arguments. By default it is their size.
    """
    if function is None:
        settings = {"inline": inline, "reorder": reorder, "allocates": allocates}
        return partial(kernel, **settings, has_parts=has_parts, patience=patience, work=work)
    options = _options(allocates) | {"forceinline": inline}
    options["fastmath"] = {"contract", "reassoc"} if reorder else False
    return Kernel(function, options, patience, work, has_parts)


def generic(interface: F) -> F:
    """Make a function that calls the method of the same name of its first argument.

    It works in kernels too, if that argument is a named tuple and its method a kernel that does not
    allocate. So one loop serves both compiled parts and Python objects.
    """
    name = interface.__name__

    @wraps(interface)
    def call(part: Any, *arguments: Any) -> Any:
        return getattr(part, name)(*arguments)

    _generics.append(call)
    return call  # type: ignore[return-value]


def is_compilable(part: Any) -> bool:
    """Return whether a kernel can take this argument: a number, an array, or a tuple of such."""
    if isinstance(part, tuple):
        return all(map(is_compilable, part))
    return isinstance(part, _PLAIN)


def _options(allocates: bool) -> dict[str, Any]:
    return {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": allocates}


def _entries(*arguments: Any) -> float:
    return sum(_entries(*x) if isinstance(x, tuple) else getattr(x, "size", 0) for x in arguments)


def _policy() -> str:
    policy = os.environ.get("GRAPHPDE_COMPILE") or "auto"
    check_choice("GRAPHPDE_COMPILE", policy, ("auto", "always", "never"))
    return policy


@cache
def _fingerprint() -> str:
    """Return a checksum of all kernels' files, which is part of their names in the cache.

    numba itself notices only a change to a kernel's own file, and not to one that it calls.
    """
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return f"{zlib.crc32(b''.join(x for x in sources if b'@kernel' in x)):08x}"


@cache
def _numba() -> Any:
    """Import numba, and have it ask before it compiles a kernel."""
    import numba
    from numba.core import event

    class Gate(event.Listener):  # type: ignore[misc]
        def on_start(self, compilation: Any) -> None:
            if not getattr(compilation.data["dispatcher"], "is_kernel", False):
                return
            if not _thread.may_compile:
                raise _NotInCache
            announce(
                "compiling loops for this kind of problem. That takes some seconds, and is done "
                "only once"
            )
            _register_generics()

        def on_end(self, compilation: Any) -> None:
            pass

    event.register("numba:compile", Gate())
    return numba


def _register_generics() -> None:
    from numba.core.registry import cpu_target
    from numba.extending import overload

    from graphpde.support.linking import LinkedOnly

    while _generics:
        function = _generics.pop()

        def method(*types: Any, name: str = function.__name__) -> Any:
            return getattr(types[0].instance_class, name).python

        overload(
            function, jit_options=_options(False) | {"pipeline_class": LinkedOnly}, strict=False
        )(method)
    cpu_target.typing_context.refresh()


def thread_count() -> int:
    """Return the cores that may be used: at most ``NUMBA_NUM_THREADS`` and ``OMP_NUM_THREADS``."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = (os.environ.get(f"{x}_NUM_THREADS", "").partition(",")[0] for x in ("NUMBA", "OMP"))
    return min([cores or 1, *(int(x) for x in limits if x.strip().isdigit() and int(x))])


def in_parallel(work: Callable[[Any], T], shares: Sequence[Any]) -> list[T]:
    """Do the first share here and the others in threads.

    numba's own parallel loops are avoided: by their threading layer, they abort after a fork or
    when two Python threads enter them.
    """
    others = [_threads(os.getpid()).submit(work, share) for share in shares[1:]]
    return [work(shares[0]), *(other.result() for other in others)]


@cache
def _threads(process: int) -> ThreadPoolExecutor:
    """Return the pool of a process. Each has its own, since threads do not survive a fork."""
    return ThreadPoolExecutor(max(thread_count() - 1, 1), "graphpde")
