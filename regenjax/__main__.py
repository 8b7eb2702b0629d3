"""`python -m regenjax`."""

import sys

from regenjax.front.cli import main

sys.exit(main())
