"""What one side has measured so far."""

import json
from collections import defaultdict
from pathlib import Path
from typing import Any


class Record(defaultdict[str, dict[str, Any]]):
    """A JSON file of sections. Saving is atomic, so an interrupted comparison can go on."""

    def __init__(self, path: Path) -> None:
        super().__init__(dict, json.loads(path.read_text()) if path.exists() else {})
        self.path = path

    def save(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.path.with_suffix(".draft")
        draft.write_text(json.dumps(self))
        draft.replace(self.path)
