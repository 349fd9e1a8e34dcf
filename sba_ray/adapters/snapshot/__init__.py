"""The user's code and files, taken once: what every engine runs, and what `resume` compares.

`reach` follows the code to all that it uses. From that, `pickling` rebuilds it in another process
and `fingerprint` tells whether it has changed. `files` keeps the files, and each worker's view of
them.
"""

from sba_ray.adapters.snapshot.snapshot import Shipment, Snapshot

__all__ = ["Shipment", "Snapshot"]
