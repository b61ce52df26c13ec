"""Writes the one Stan program that samples every model on CmdStan, so that no model waits for a C++ compiler.

The program holds what all models share, and its data say how a model uses each part. The priors are written in Stan.
The transport map and the bounds are computed by `transport.hpp`. The log-likelihood is the model's *kernel*, its filter
in machine code, which `kernel.hpp` loads from a shared library.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lawpal_stan._description.priors import FAMILIES
from lawpal_stan._problem.layout import Layout
from lawpal_stan._stan.programs import transport

#: The C++ that defines the functions which the program only declares.
HEADER = "\n".join(Path(__file__).with_name(name).read_text("utf-8") for name in ("transport.hpp", "kernel.hpp"))

# For each family of prior, the names of the data that hold its arguments. A uniform prior needs only its bounds, and a
# truncation changes only a constant, so neither needs a statement.
_ARGUMENTS = {
    name: [f"{name}_{place + 1}" for place in range(len(family.arguments))]
    for name, family in FAMILIES.items()
    if name != "uniform"
}


_PROGRAM = """\
functions {{
  void lawpal_set_map(array[] int order, array[] real centre, array[] real scale, array[] real skew,
                      array[] real location, array[] real log_width, array[] int sizes, array[] real factor, real tilt);
  void lawpal_set_centring(array[] int entries, array[] int scale_at, array[] real information, array[] int sizes,
                           array[] real axes);
  void lawpal_set_bounds(array[,] real bounds);
  void lawpal_load(array[] int library, array[] int known, int work_size, int n_parts, int n_threads);
  vector lawpal_mapped(vector free);
  real lawpal_log_likelihood(vector theta);
}}
data {{
  int n_free;
  array[4, n_free] real bounds;
  {data}
  // Stan has no strings, so each of these two paths is given as its bytes.
  int library_length;
  array[library_length] int library;
  int known_length;
  array[known_length] int known;
  int work_size;
  int n_parts;
  int n_threads;
}}
transformed data {{
  lawpal_set_map(map_order, to_array_1d(map_centre), to_array_1d(map_scale), to_array_1d(map_skew),
                 to_array_1d(map_location'), to_array_1d(map_log_width'), map_factor_sizes, to_array_1d(map_factor),
                 map_tilt);
  lawpal_set_centring(map_entries, map_scale_at, to_array_1d(map_information), map_axes_sizes, to_array_1d(map_axes));
  lawpal_set_bounds(bounds);
  lawpal_load(library, known, work_size, n_parts, n_threads);
}}
parameters {{
  vector[n_free] free;
}}
model {{
  vector[n_free] point = free;  // A parameter's C++ type depends on the release of Stan, and a local's does not.
  vector[n_free + 1] mapped = lawpal_mapped(point);
  vector[n_free] theta = mapped[1:n_free];
  target += mapped[n_free + 1];
  {priors}
  target += lawpal_log_likelihood(theta);
}}
"""


def native_code() -> str:
    """Return the text of the program.

    Its priors are loops over single numbers, because vector statements take several times as long to compile.
    """
    priors = (
        f"for (i in 1:n_{name}) theta[{name}_at[i]] ~ {name}({', '.join(f'{each}[i]' for each in arguments)});"
        for name, arguments in _ARGUMENTS.items()
    )
    return _PROGRAM.format(data="\n  ".join([*transport.DATA, *_prior_declarations()]), priors="\n  ".join(priors))


def _prior_declarations() -> Iterator[str]:
    for name, arguments in _ARGUMENTS.items():
        yield f"int n_{name};"
        yield f"array[n_{name}] int {name}_at;"
        yield from (f"array[n_{name}] real {argument};" for argument in arguments)


def prior_data(layout: Layout) -> dict[str, Any]:
    """Return the program's data for the priors: the bounds, and for each family its entries and their arguments."""
    priors = [prior for name, prior in layout.priors.items() for _ in np.ndindex(layout.shapes[name])]
    data: dict[str, Any] = {"n_free": layout.size, "bounds": layout.bounds}
    for name, arguments in _ARGUMENTS.items():
        entries = [entry for entry, prior in enumerate(priors) if prior.family == name]
        data |= {f"n_{name}": len(entries), f"{name}_at": [entry + 1 for entry in entries]}
        for place, argument in enumerate(arguments):
            data[argument] = [priors[entry].arguments[place] for entry in entries]
    return data


def kernel_data(library: Path, known: Path, work_size: int, n_parts: int, n_threads: int) -> dict[str, Any]:
    """Return the program's data for loading a kernel.

    `library` is the kernel's shared library, and `known` is a file of the doubles that it reads. The likelihood is a
    sum of `n_parts` independent parts, which the threads share out.
    """
    data: dict[str, Any] = {"work_size": work_size, "n_parts": n_parts, "n_threads": n_threads}
    for name, path in {"library": library, "known": known}.items():
        encoded = list(bytes(path))
        data |= {f"{name}_length": len(encoded), name: encoded}
    return data
