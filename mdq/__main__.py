"""`python -m mdq` is the same as `mdq`."""

import sys

from mdq._cli import main

if __name__ == "__main__":
    sys.exit(main())
