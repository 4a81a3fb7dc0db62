"""`python -m mivque` is the `mivque` command."""

import sys

from mivque._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
