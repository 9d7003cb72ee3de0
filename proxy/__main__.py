"""`python -m proxy` is the `rolegate` command."""

import sys

from proxy.cli import main

if __name__ == "__main__":
    sys.exit(main())
