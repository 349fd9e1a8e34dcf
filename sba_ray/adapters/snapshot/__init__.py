"""The user's code and files, taken once: what every engine runs, and what `resume` compares.

`reach` follows the code to all that it uses. From that, `pickling` rebuilds it in another process
and `fingerprint` tells whether it has changed. `files` keeps the files, and a `workspace` is one
worker's view of them.
"""

from sba_ray.adapters.snapshot.shipment import Shipment
from sba_ray.adapters.snapshot.snapshot import Snapshot

__all__ = ["Shipment", "Snapshot"]
