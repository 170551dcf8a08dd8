"""Studies: their plan, their folder, and the processes that work through them."""
