"""Forecast hubs built on the hubverse: their rules, a table that follows them, and the check that it does."""
