"""`python -m torch_vi` is the program `torch-vi`."""

import sys

from torch_vi.cli import main

if __name__ == "__main__":
    sys.exit(main())
