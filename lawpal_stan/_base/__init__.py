"""What every other package shares: types, checks of arguments, seeds, files and messages."""
