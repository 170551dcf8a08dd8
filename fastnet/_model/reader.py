"""How a problem reads a file. The readers lie in a higher layer, so the package plugs them in."""

from collections.abc import Callable
from typing import Any

# Gives an object with size_of(name, table) and values(name, table, box, inside).
new: Callable[[], Any]
