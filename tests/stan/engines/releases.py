"""A stand-in for a release of CmdStan, which the real make builds in a moment."""

# As in CmdStan, a program depends on the precompiled header, and make cannot tell when that is stale. Here it is stale
# if it differs from the file `compiler`, and compiling then fails with the text of the file `complaint`.
MAKEFILE = """
CMDSTAN_VERSION := {version}
CXX := g++
PRECOMPILED_MODEL_HEADER := model_header.hpp.gch
print-%: ; @echo $* = $($*)
$(PRECOMPILED_MODEL_HEADER): ; cp compiler $@ && echo header >> log
build: $(PRECOMPILED_MODEL_HEADER) ; touch bin/stansummary bin/diagnose && echo build >> log
clean-all: ; rm -f bin/stanc bin/stansummary bin/diagnose $(PRECOMPILED_MODEL_HEADER)
%: %.stan $(PRECOMPILED_MODEL_HEADER)
	@cmp -s compiler $(PRECOMPILED_MODEL_HEADER) || (cat complaint; exit 1)
	cp program $@
"""
FILES = {
    "compiler": "16",
    "complaint": "error: PCH file uses an older PCH format that is no longer supported\n",
    "program": "#!/bin/sh\n",
    "bin/stanc": "#!/bin/sh\necho '{}'\n",
    "src/cmdstan/main.cpp": "",
    "examples/bernoulli/bernoulli.stan": "",
}


def stand_in(home, version="2.30.0"):
    """Write a release into `home`, as it is when just unpacked, and return its folder."""
    release = home / f"cmdstan-{version}"
    for name, text in (FILES | {"makefile": MAKEFILE.format(version=version)}).items():
        (release / name).parent.mkdir(parents=True, exist_ok=True)
        (release / name).write_text(text)
        (release / name).chmod(0o755)
    return release


def made(release):
    """Return what make has built in the release, in order."""
    return (release / "log").read_text().split() if (release / "log").exists() else []
