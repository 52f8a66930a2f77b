"""`python -m jaxdesign`."""

import sys

from jaxdesign.cli import main

if __name__ == "__main__":
    sys.exit(main())
