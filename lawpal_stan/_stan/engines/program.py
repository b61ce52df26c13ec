"""A Stan program with everything that goes into building it."""

import re
from dataclasses import dataclass, field

from lawpal_stan._base.environment import stan_include_path

_INCLUDE = re.compile(r"""^\s*#include\s+["<]?([^\s">]+)""", re.MULTILINE)


@dataclass(frozen=True)
class Program:
    """The text of a Stan program, and C++ for any functions that it only declares.

    `code` may `#include` files of `stan_include_path()`. `header` is CmdStan's `user_header`, and defines its functions
    in `namespace lawpal_model_namespace`. It is compiled with CmdStan's own flags. Any others would forfeit the
    precompiled Stan headers, and could give Eigen a different alignment from that in CmdStan's main program.
    """

    code: str
    header: str | None = None
    title: str = field(default="the model", compare=False)  # for the message that it is being compiled

    def included_files(self) -> dict[str, str]:
        """Return the text of each library file that the program includes, directly or not, by its name."""
        files: dict[str, str] = {}
        pending = _INCLUDE.findall(self.code)
        while pending:
            name = pending.pop()
            path = stan_include_path() / name
            if name not in files and path.is_file():  # The Stan compiler reports a missing file, with its line.
                files[name] = path.read_text(encoding="utf-8")
                pending += _INCLUDE.findall(files[name])
        return files
