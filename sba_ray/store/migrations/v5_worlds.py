"""Until format 6, worlds lay at set distances from the fit, and were not drawn."""

from typing import Any


def record(raw: dict[str, Any], header: dict[str, Any]) -> dict[str, Any]:
    if raw.get("type") == "plan" and raw.get("probes"):
        return {"stride": 1.0} | raw
    if raw.get("probe") and header["fingerprint"]["structure"].get("vectorized"):
        return raw | {"outdated": True}  # such a simulator's probes had other streams
    return raw
