"""All that concerns Stan: writing programs, running them, and installing CmdStan."""
