"""`python -m jaxqmc`."""

import sys

from jaxqmc.cli import main

sys.exit(main())
