"""The conductivity laws: all that happens at one node."""
