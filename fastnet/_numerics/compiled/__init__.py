"""How kernels are written, compiled, cached and spread over threads. It knows no physics."""
