"""`python -m selfdrive_e2e` is the `selfdrive-e2e` command."""

import sys

from selfdrive_e2e.cli import main

if __name__ == "__main__":
    sys.exit(main())
