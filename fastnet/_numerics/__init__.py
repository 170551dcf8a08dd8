"""Compiled operators, the pressure solve and the schemes. No files, MPI or plots."""
