"""inventory-2, simulated by a separate program that samples demand for itself."""

from dataclasses import replace

from _inventory import inventory

import sba_ray as sba

CAP = 10

# -I and -S start Python sooner: the program needs only the standard library.
program = ["{python}", "-I", "-S", "_inventory_program.py"]
arguments = ["{design}", str(CAP), "{seed}", "{params.channel1.mean}", "{params.channel2.mean}"]

problem = replace(
    inventory(levels=range(1, 11), means=(5, 2), cap=CAP, stages=10),
    simulate=sba.Command(program + arguments, timeout=60),
    vectorized=False,
)
