"""One run: its loop, its result, and what the user sees of it."""
