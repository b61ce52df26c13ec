"""Compiling assembly for this processor, keeping the result, and loading it into this process."""

import ctypes
import hashlib
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any

from lawpal_stan._base.environment import cache_folder
from lawpal_stan._base.files import atomic_path
from lawpal_stan._filter.compiler.llvm import ENTRY
from lawpal_stan.errors import EngineError, LawpalError

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * 4, ctypes.c_int64)
_LLVM_IN_USE = threading.RLock()


# LLVM's relocation and code models. The loader may put code far from its constants, which the small model cannot reach.
_FOR_LINKER, _FOR_LOADER = ("pic", "small"), ("default", "jitdefault")


class MachineFunction:
    """`call` takes the addresses of theta, known, out and work, and then the part."""

    def __init__(self, assembly: str) -> None:
        with _using_llvm() as llvm:
            code = _object_code(assembly, _FOR_LOADER)
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(_FOR_LOADER))
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()
            self.call: Callable[..., float] = _SIGNATURE(self._engine.get_function_address(ENTRY))


def linkable(assembly: str) -> bytes:
    """An object file from which a shared library can be made."""
    with _using_llvm():
        return _object_code(assembly, _FOR_LINKER)


#: Models that differ only in their numbers, and new data for a model, have the same assembly.
load = lru_cache(maxsize=64)(MachineFunction)


@contextmanager
def _using_llvm() -> Iterator[Any]:
    try:
        with _LLVM_IN_USE:
            yield _llvm()
    except (ImportError, OSError, RuntimeError) as error:
        raise EngineError(f"Machine code could not be built or loaded: {error}") from error


def _llvm() -> Any:
    from llvmlite import binding

    binding.check_jit_execution()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


def _processor() -> dict[str, str]:
    llvm = _llvm()
    return {"cpu": llvm.get_host_cpu_name(), "features": llvm.get_host_cpu_features().flatten()}


def _machine(models: tuple[str, str]) -> Any:
    target = _llvm().Target.from_triple(_llvm().get_process_triple())
    return target.create_target_machine(**_processor(), opt=2, reloc=models[0], codemodel=models[1])


def _object_code(assembly: str, models: tuple[str, str]) -> bytes:
    """An entry of the cache is named by all that went into it, and starts with its checksum. It is replaced whole."""
    llvm = _llvm()
    ingredients = repr((assembly, models, llvm.get_process_triple(), _processor(), llvm.llvm_version_info))
    path = cache_folder() / "kernels" / hashlib.sha256(ingredients.encode()).hexdigest()[:32]
    with suppress(OSError):
        entry = path.read_bytes()
        if hashlib.sha256(entry[32:]).digest() == entry[:32]:
            return entry[32:]
    code = _compile(assembly, _machine(models))
    # Without a cache, the only cost is the fraction of a second to compile.
    with suppress(OSError, LawpalError), atomic_path(path) as temporary:
        temporary.write_bytes(hashlib.sha256(code).digest() + code)
    return code


def _compile(assembly: str, machine: Any) -> bytes:
    llvm = _llvm()
    module = llvm.parse_assembly(assembly)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    # Expressions are simplified and shared already. LLVM's full pipeline takes several times as long, for no gain.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.add_loop_rotate_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return bytes(machine.emit_object(module))
