"""What is to be solved: the problem and the settings, checked when made."""
