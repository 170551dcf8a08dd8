"""How far a result moves with a finer step, a finer grid, and its mirrors broken."""
