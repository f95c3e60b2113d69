"""`python -m constellation_merge_ros` is `constellation-merge`."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
