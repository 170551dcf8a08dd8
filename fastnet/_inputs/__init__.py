"""Reading what users type and bring: case files, case lists, grids and images."""
