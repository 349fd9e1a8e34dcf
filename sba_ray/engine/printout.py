"""Files what a simulator prints under the calls that printed it, for the log."""

from sba_ray.adapters.transcript import Transcript

_MOST = 50_000
"""Characters of one task's output."""


class Printout:
    def __init__(self, transcript: Transcript | None) -> None:
        self._transcript, self._entries = transcript, list[str]()
        self.pending = transcript.pending if transcript else bool
        self.flushed = transcript.flushed if transcript else bool
        """These say whether there is any to `keep`. The second also looks in native buffers."""
        self._task: object = None
        self._room = _MOST

    def keep(self, heading: str, task: object = None, remark: str = "") -> str:
        """File what has come since the last time. Returns it, unless an error quotes it."""
        if self._transcript is None:
            return ""
        text, quoted = self._transcript.take()
        if task is not self._task:
            self._task, self._room = task, _MOST
        if (text or remark) and self._room > 0:
            self._entries.append("\n".join(filter(None, [f"--- {heading} {remark}".strip(), text])))
            self._room -= len(self._entries[-1])
            if self._room <= 0:
                self._entries.append("--- the rest of this design's batch is left out")
        return "" if quoted else text

    def take(self) -> str:
        if not self._entries:
            return ""
        entries, self._entries = self._entries, []
        return "\n".join([*entries, ""])
