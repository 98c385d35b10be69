"""Compile the kernels beside their source, or into a folder: python -m solver.native [FOLDER]."""

import sys
from pathlib import Path

from solver.native.build import build

build(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent)
