"""Turn LLVM's text into machine code for this processor."""

import llvmlite.binding as llvm
from numba.core.compiler_lock import global_compiler_lock


def compile_llvm(source: str) -> llvm.ExecutionEngine:
    """Return the engine that holds the code. The addresses of its functions are valid while it lives."""
    with global_compiler_lock:  # LLVM's global context is shared with numba
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            cpu=llvm.get_host_cpu_name(), features=llvm.get_host_cpu_features().flatten(), opt=2, jit=True
        )
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(source), machine)
        engine.finalize_object()
        return engine
