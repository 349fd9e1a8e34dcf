import os
import sys

from sba_ray.front.cli import main

if sys.path[0] in ("", os.getcwd()):  # so that a problem file named queue.py hides nothing
    sys.path.append(sys.path.pop(0))
main()
