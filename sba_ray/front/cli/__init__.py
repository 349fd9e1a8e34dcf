"""The `sba-ray` command."""

from sba_ray.front.cli.commands import app, main

__all__ = ["app", "main"]
