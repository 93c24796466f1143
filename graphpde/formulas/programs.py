"""Formulas as lists of elementwise operations, which numpy or one compiled loop carries out.

Since a program is data, a new formula needs no compiling.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from graphpde.support.arrays import Array
from graphpde.support.compiled import kernel

ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, LESS, LESS_EQUAL, EQUAL, WHERE = range(9)
SQRT, EXP, LOG, SIN, COS, TAN, SINH, COSH, TANH = range(9, 18)

#: The entries that each operation treats at a time, so that all of them stay in the cache.
BLOCK = 256

_BY_NUMPY: dict[int, Callable[..., Any]] = {
    **{ADD: np.add, SUBTRACT: np.subtract, MULTIPLY: np.multiply, DIVIDE: np.divide},
    **{POWER: np.power, SQRT: np.sqrt, EXP: np.exp, LOG: np.log, SIN: np.sin, COS: np.cos},
    **{TAN: np.tan, SINH: np.sinh, COSH: np.cosh, TANH: np.tanh, WHERE: np.where},
    LESS: lambda a, b: 1.0 * (a < b),
    LESS_EQUAL: lambda a, b: 1.0 * (a <= b),
    EQUAL: lambda a, b: 1.0 * (a == b),
}
_LOG2_E = 1.4426950408889634
#: Adding this rounds a number to an integer k, and leaves the exponent of 2ᵏ in the lowest bits.
_ROUNDER = 1.5 * 2**52 + 1023


class Program(NamedTuple):
    """A list of operations on numbered registers.

    The first registers hold the `inputs`, the next ones the `constants`, and then comes the result
    of each operation. A row of `operations` has its code and the registers of three operands.
    """

    inputs: int
    constants: Array
    operations: Array
    result: int

    @property
    def registers(self) -> int:
        """The number of registers."""
        return self.inputs + len(self.constants) + len(self.operations)

    def inputs_read(self) -> list[set[int]]:
        """Return for each register the inputs that its value depends on."""
        reads = [{k} for k in range(self.inputs)] + [set() for _ in self.constants]
        for _, *operands in self.operations.tolist():
            reads.append(set().union(*(reads[x] for x in operands)))
        return reads

    @property
    def may_have_poles(self) -> bool:
        """Whether some operation is infinite for finite operands."""
        return bool(np.isin(self.operations[:, 0], (DIVIDE, POWER, TAN, LOG)).any())


class Programs:
    """A `program` with several `results`, which share their common operations."""

    def __init__(self, program: Program, results: Sequence[int]) -> None:
        self.program = program
        self.results = list(results)
        self._constants = list(program.constants)
        rows = program.operations.tolist()
        last_use = {x: k for k, row in enumerate(rows) for x in row[1:]} | dict.fromkeys(
            results, -1
        )
        self._steps = [
            (
                _BY_NUMPY[code],
                operands[: 3 if code == WHERE else 2 if code < WHERE else 1],
                [x for x in operands if last_use[x] == k],
            )
            for k, (code, *operands) in enumerate(rows)
        ]

    def __call__(self, inputs: Sequence[Any]) -> list[Any]:
        """Return the results for inputs that broadcast. numpy may warn of overflows."""
        registers: list[Any] = [*inputs, *self._constants]
        for function, operands, spent in self._steps:
            registers.append(function(*[registers[x] for x in operands]))
            for x in spent:
                registers[x] = None
        return [registers[x] for x in self.results]


def evaluate(program: Program, inputs: Sequence[Array | float]) -> Array:
    """Return the result of a program for inputs that broadcast. It may be infinite or NaN."""
    with np.errstate(all="ignore"):
        return np.asarray(Programs(program, [program.result])(inputs)[0], float)


class ProgramBuilder:
    """Collects operations. Each method returns the number of a value; the inputs come first."""

    def __init__(self, inputs: int) -> None:
        self._inputs = inputs
        self._numbers: dict[float | tuple[int, ...], int] = {}  # of constants and of operations

    def constant(self, value: float) -> int:
        """Add a constant."""
        return self._numbers.setdefault(float(value), self._inputs + len(self._numbers))

    def apply(self, code: int, *operands: int) -> int:
        """Add an operation, unless the same one is there already."""
        key = code, *(operands * 3)[:3]
        return self._numbers.setdefault(key, self._inputs + len(self._numbers))

    def power(self, base: int, exponent: float) -> int:
        """Add a constant power: by products and a square root if it can be, which is quicker."""
        if exponent < 0:
            return self.apply(DIVIDE, self.constant(1), self.power(base, -exponent))
        if exponent in (0, 0.5, 1):
            return self.constant(1) if not exponent else base if exponent == 1 else self._root(base)
        if exponent % 1 == 0.5:
            return self.apply(MULTIPLY, self.power(base, exponent - 0.5), self._root(base))
        if exponent % 1:
            return self.apply(POWER, base, self.constant(exponent))
        half = self.power(base, exponent // 2)
        square = self.apply(MULTIPLY, half, half)
        return self.apply(MULTIPLY, square, base) if exponent % 2 else square

    def program(self, result: int) -> Program:
        """Return the program that computes a value, without needless operations."""
        return self.programs([result]).program

    def programs(self, results: Sequence[int]) -> Programs:
        """Return the program that computes some values, without needless operations."""
        needed = set(results)
        for key, number in reversed(self._numbers.items()):
            if number in needed and isinstance(key, tuple):
                needed.update(key[1:])
        used = [(key, number) for key, number in self._numbers.items() if number in needed]
        constants = [(key, number) for key, number in used if not isinstance(key, tuple)]
        operations = [(key, number) for key, number in used if isinstance(key, tuple)]
        order = [*range(self._inputs), *(x for _, x in constants), *(x for _, x in operations)]
        register = {number: k for k, number in enumerate(order)}
        rows = [(key[0], *(register[x] for x in key[1:])) for key, _ in operations]
        values = np.array([value for value, _ in constants], float)
        places = [register[x] for x in results]
        table = np.array(rows, np.int64).reshape(-1, 4)
        return Programs(Program(self._inputs, values, table, places[0] if places else 0), places)

    def _root(self, base: int) -> int:
        return self.apply(SQRT, base)


def new_registers(count: int) -> Array:
    """Return room for some registers. It starts at a cache line, which is quicker."""
    room = np.zeros(count * BLOCK + 8)
    return room[-room.ctypes.data % 64 // 8 :][: count * BLOCK].reshape(count, BLOCK)


@kernel(allocates=False)
def load_constants(program: Program, registers: Array) -> None:
    """Fill the registers of a program's constants. `registers` has `BLOCK` columns."""
    for k in range(len(program.constants)):
        for i in range(BLOCK):
            registers[program.inputs + k, i] = program.constants[k]


@kernel(allocates=False)
def run_block(program: Program, registers: Array, bits: Array, count: int) -> None:
    """Carry out a program on the first `count` columns of `registers`.

    `bits` is the same memory as integers.
    """
    first = program.inputs + len(program.constants)
    for k in range(len(program.operations)):
        code, out = program.operations[k, 0], registers[first + k]
        a, b = registers[program.operations[k, 1]], registers[program.operations[k, 2]]
        if code == ADD:
            for i in range(count):
                out[i] = a[i] + b[i]
        elif code == SUBTRACT:
            for i in range(count):
                out[i] = a[i] - b[i]
        elif code == MULTIPLY:
            for i in range(count):
                out[i] = a[i] * b[i]
        elif code == DIVIDE:
            for i in range(count):
                out[i] = a[i] / b[i]
        elif code == EXP:
            _exponentials(a, out, bits[first + k], count)
        elif code == LESS:
            for i in range(count):
                out[i] = 1.0 if a[i] < b[i] else 0.0
        elif code == WHERE:
            c = registers[program.operations[k, 3]]
            for i in range(count):
                yes, no = b[i], c[i]
                out[i] = yes if a[i] != 0 else no
        else:
            for i in range(count):
                out[i] = _other(code, a[i], b[i])


class Runner:
    """Carries out `Programs` on long rows, in the compiled loop."""

    def __init__(self, programs: Programs, size: int) -> None:
        self._program = programs.program
        self._results = np.array(programs.results)
        self._registers = new_registers(self._program.registers)
        self._rows = np.empty((len(self._results), size))
        load_constants(self._program, self._registers)

    def __call__(self, inputs: Array) -> Array:
        """Return a row for each result, from a row for each input. The next call overwrites it."""
        bits = self._registers.view(np.int64)
        _run_rows(self._program, self._results, self._registers, bits, inputs, self._rows)
        return self._rows


@kernel(allocates=False, work=lambda program, *x: program.registers * x[-1].shape[1])
def _run_rows(
    program: Program, results: Array, registers: Array, bits: Array, inputs: Array, rows: Array
) -> None:
    for start in range(0, inputs.shape[1], BLOCK):
        count = min(BLOCK, inputs.shape[1] - start)
        for k in range(program.inputs):
            source, target = inputs[k, start:], registers[k]
            for i in range(count):
                target[i] = source[i]
        run_block(program, registers, bits, count)
        for k in range(len(results)):
            source, target = registers[results[k]], rows[k, start:]
            for i in range(count):
                target[i] = source[i]


@kernel(allocates=False)
def _exponentials(x: Array, out: Array, bits: Array, count: int) -> None:
    """Compute exp(x) as 2ᵏ exp(r) with a Padé approximant, which runs in vector instructions."""
    has_extremes = False
    for i in range(count):
        has_extremes |= not abs(x[i]) < 700
        out[i] = x[i] * _LOG2_E + _ROUNDER
    for i in range(count):
        bits[i] = bits[i] << 52
    for i in range(count):
        k = (x[i] * _LOG2_E + _ROUNDER) - _ROUNDER
        r = x[i] - k * 0.6931471803691238 - k * 1.9082149292705877e-10  # log 2 in two parts
        square = r * r
        odd = r * (1 / 2 + square * (1 / 66 + square * (1 / 15840)))
        even = 1 + square * (5 / 44 + square * (1 / 792 + square * (1 / 665280)))
        out[i] *= 1 + 2 * odd / (even - odd)
    for i in range(count if has_extremes else 0):
        if not abs(x[i]) < 700:
            out[i] = np.exp(x[i])


@kernel(allocates=False)
def _other(code: int, a: float, b: float) -> float:
    """Carry out one of the operations that have no loop of their own."""
    if code in (LESS_EQUAL, EQUAL):
        return 1.0 if a == b or (code == LESS_EQUAL and a < b) else 0.0
    if code == POWER:
        return a**b
    if code == SQRT:
        return np.sqrt(a)
    if code == LOG:
        return np.log(a)
    if code <= TAN:
        return np.sin(a) if code == SIN else np.cos(a) if code == COS else np.tan(a)
    return np.sinh(a) if code == SINH else np.cosh(a) if code == COSH else np.tanh(a)
