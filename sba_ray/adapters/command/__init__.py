"""A separate program as a simulator: its `arguments`, the `program` as it runs, its `readout`."""

from sba_ray.adapters.command.command import Command

__all__ = ["Command"]
