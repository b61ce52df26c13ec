"""The Stan lines by which a sampler's program turns its coordinates, `free`, into the parameters, `theta`.

A program must declare `n_free` and `bounds` before these lines. `_inference/transport.py` explains the map.
"""

from pathlib import Path

FUNCTIONS = Path(__file__).with_name("transport.stan").read_text(encoding="utf-8").splitlines()


def _block_diagonal(name: str) -> list[str]:
    """Return the declarations for a block-diagonal matrix: the sizes of its blocks, and all their entries."""
    return [
        f"int {name}_blocks;",
        f"array[{name}_blocks] int {name}_sizes;",
        f"int {name}_length;",
        f"vector[{name}_length] {name};",
    ]


#: The declarations for a `TransportMap` and a `Centring`, which the sampler gives anew at each stage of its warm-up.
DATA = [
    "int map_leading;",
    "int map_features;",
    "array[n_free] int map_order;",
    "vector[n_free] map_centre;",
    "vector[n_free] map_scale;",
    "vector[map_leading] map_skew;",
    "matrix[n_free, map_features] map_location;",
    "matrix[n_free, 1 + map_leading] map_log_width;",
    *_block_diagonal("map_factor"),
    "real map_tilt;",
    "int map_deviates;",
    "array[map_deviates] int map_entries;",
    "vector[map_deviates] map_information;",
    "array[map_deviates] int map_scale_at;",
    *_block_diagonal("map_axes"),
]


def theta_lines(*, centring: bool = True) -> list[str]:
    """Return the statements that compute `theta`. A model with no deviates needs no `centring`, and compiles sooner."""
    uncentre = [
        "if (map_deviates > 0) {",
        "  theta = lawpal_uncentre_lp(theta, map_entries, map_information, map_scale_at, map_axes_sizes, map_axes);",
        "}",
    ]
    return [
        "vector[n_free] theta = lawpal_unbounded_lp(free, map_order, map_centre, map_scale, map_skew, map_location,",
        "                                           map_log_width, map_factor_sizes, map_factor, map_tilt);",
        *(uncentre if centring else []),
        "theta = lawpal_constrain_lp(theta, bounds);",
    ]
