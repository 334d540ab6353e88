"""``python -m gmfpca``."""

import sys

from gmfpca.cli import main

if __name__ == "__main__":
    sys.exit(main())
