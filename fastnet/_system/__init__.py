"""What the operating system gives and sends: cores, memory, mounts, launchers and signals."""
