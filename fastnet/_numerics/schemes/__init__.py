"""The steps in time."""
