"""`python -m fastnet`."""

import sys

from fastnet._cli import main

sys.exit(main())
