"""Equal allocation."""

from sba_ray.method.procedure import Procedure


class Equal(Procedure):
    """Spends the same on every design, and on every input that shares a budget."""
