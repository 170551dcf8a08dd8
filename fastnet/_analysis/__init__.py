"""Numbers that describe a state: its spectrum, its graph, its orders of convergence."""
