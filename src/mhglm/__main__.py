"""`python -m mhglm`."""

import sys

from mhglm.cli import main

sys.exit(main())
