"""What the operating system gives and sends: cores, memory and signals."""
