"""A small compiler from loops over expressions to machine code, which also derives the code for a gradient.

Nothing here knows of epidemics. A caller asks a `Memory` for arrays, records statements with a `Builder`, and joins the
two in a `Routine`. That is written out as LLVM's assembly language, compiled, and called. Start with `program.py`.

    program.py      the statements, and the builder that records them
    memory.py       the arrays, and where they lie for given data
    adjoint.py      reverse-mode differentiation of statements
    llvm.py         writing statements in LLVM's assembly language
    elementary.py   exp and log in plain arithmetic, for vectors
    c_library.py    finding the C library's functions, for the other operations
    jit.py          compiling the assembly, caching the result, and loading it
    interpreter.py  running statements in NumPy, where machine code cannot be had
"""
