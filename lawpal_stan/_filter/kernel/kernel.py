"""Running a traced program on a problem, for a batch of parameter values."""

import warnings
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._base.environment import available_cores
from lawpal_stan._description.system import System
from lawpal_stan._filter.compiler import jit
from lawpal_stan._filter.compiler.interpreter import interpret
from lawpal_stan._filter.compiler.llvm import assembly
from lawpal_stan._filter.kernel.programs import Purpose, Traced, trace
from lawpal_stan._filter.kernel.schedule import Data
from lawpal_stan._problem.problem import Problem
from lawpal_stan.errors import EngineError, LawpalWarning

_WORTH_THREADS = 10**5  # steps, over all parts and members
_MOST_INTERPRETED = 2**24  # numbers in the work of one batch


@dataclass(frozen=True, eq=False)
class MachineCode:
    """An object file for this processor, and what its function needs.

        double lawpal_kernel(const double* theta, const double* known, double* gradient, double* work, int64_t part)

    That returns one part's log-likelihood, and adds its gradient to `gradient`.
    """

    object_code: bytes
    known: Floats
    work_size: int
    n_parts: int


@lru_cache(maxsize=32)
def _assembly(traced: Traced) -> str:
    return assembly(traced.program)


class Kernel:
    """Threads may share one."""

    def __init__(
        self, problem: Problem, system: System, purpose: Purpose, overrides: Mapping[str, Floats] | None = None
    ) -> None:
        bases = tuple((name, (len(basis.index), basis.cumulative)) for name, basis in problem.bases.items())
        self._traced, self._n_steps = trace(system, purpose, bases), problem.timeline.n_steps
        self.partition = self._traced.partition
        self.data = Data(problem, system, overrides or {})
        tape_size = self._traced.tape_size(self._n_steps)
        self._packed = self._traced.program.memory.pack(self.data, self.partition.n_parts, tape_size)

    @property
    def out_size(self) -> int:
        """How many numbers `outputs` gives for each member."""
        return self._packed.out_size * self.partition.n_parts

    def machine_code(self) -> MachineCode:
        packed = self._packed
        return MachineCode(
            jit.linkable(_assembly(self._traced)), packed.known, packed.work_size, self.partition.n_parts
        )

    def outputs(self, theta: Floats) -> dict[str, Floats]:
        """Each on (batch, part, …). What the program does not write is 0."""
        out = self._run(theta, self._packed.out_size)[1]
        places = {name: self._packed.outputs[array] for name, array in self._traced.outputs.items()}
        return {
            name: out[..., start : start + np.prod(shape)].reshape(out.shape[:2] + shape)
            for name, (start, shape) in places.items()
        }

    def value_and_gradient(self, theta: Floats) -> tuple[Floats, Floats]:
        values, gradients = self._run(theta, theta.shape[1])
        return values.sum(axis=1), gradients.sum(axis=1)

    @cached_property
    def _function(self) -> jit.MachineFunction | None:
        try:
            return jit.load(_assembly(self._traced))
        except EngineError as error:
            warnings.warn(f"{error} The filter runs in NumPy instead, which is far slower.", LawpalWarning, 2)
            return None

    def _run(self, theta: Floats, out_size: int) -> tuple[Floats, Floats]:
        theta, n_parts = np.ascontiguousarray(theta, dtype=np.float64), self.partition.n_parts
        values, out = np.empty((len(theta), n_parts)), np.zeros((len(theta), n_parts, out_size))
        if not (function := self._function):
            self._interpret(theta, values, out)
            return values, out

        def run(tasks: range) -> None:
            buffer = np.empty(self._packed.work_size + 8)
            work = buffer.ctypes.data + -buffer.ctypes.data % 64
            first_theta, known, first_out = theta.ctypes.data, self._packed.known.ctypes.data, out.ctypes.data
            for task in tasks:
                member, part = divmod(task, n_parts)
                addresses = first_theta + 8 * theta.shape[1] * member, known, first_out + 8 * out_size * task, work
                values[member, part] = function.call(*addresses, part)

        if (threads := available_cores() if values.size * self._n_steps > _WORTH_THREADS and n_parts > 1 else 1) == 1:
            run(range(values.size))
        else:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(run, (range(first, values.size, threads) for first in range(threads))))
        return values, out

    def _interpret(self, theta: Floats, values: Floats, out: Floats) -> None:
        size = max(_MOST_INTERPRETED // self._packed.work_size, 1)
        for members in (slice(first, first + size) for first in range(0, len(theta), size)):
            for part in range(self.partition.n_parts):
                values[members, part] = interpret(
                    self._traced.program, self._packed, theta[members], out[members, part], part
                )
