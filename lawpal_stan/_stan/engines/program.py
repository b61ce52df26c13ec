"""A Stan program with everything that goes into building it."""

import re
from dataclasses import dataclass, field

from lawpal_stan._base.environment import stan_include_path

_INCLUDE = re.compile(r"""^\s*#include\s+["<]?([^\s">]+)""", re.MULTILINE)


@dataclass(frozen=True)
class Program:
    """Stan text, which may `#include` files of `stan_include_path()`, and C++ for the functions it only declares.

    `header` is CmdStan's `user_header`, and defines those functions in `namespace lawpal_model_namespace`. It is
    compiled with CmdStan's own flags: any others would forfeit the precompiled Stan headers, and would change Eigen's
    alignment under the feet of CmdStan's main program.
    """

    code: str
    header: str | None = None
    title: str = field(default="the model", compare=False)  # for the message that it is being compiled

    def included_files(self) -> dict[str, str]:
        """The text of each library file that the program includes, directly or not, by name."""
        files: dict[str, str] = {}
        pending = _INCLUDE.findall(self.code)
        while pending:
            name = pending.pop()
            path = stan_include_path() / name
            if name not in files and path.is_file():  # The Stan compiler reports a missing file, with its line.
                files[name] = path.read_text(encoding="utf-8")
                pending += _INCLUDE.findall(files[name])
        return files
