"""From loops over expressions to machine code, with the reverse pass derived. Nothing here knows of epidemics.

program.py      statements, and the builder that records them
memory.py       arrays, and where they lie for given data
adjoint.py      the reverse pass of any statements
llvm.py         statements as LLVM's assembly language
elementary.py   exp and log for vectors
jit.py          compiling that, keeping the result, and loading it
interpreter.py  running statements in NumPy, where machine code cannot be had
"""
