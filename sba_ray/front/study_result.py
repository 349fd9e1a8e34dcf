"""What a study returns."""

from pathlib import Path

from sba_ray.adapters import journal
from sba_ray.front.study_tables import StudyTables
from sba_ray.model.arrays import shielded
from sba_ray.model.text import cell

_TABLES = ("pcs", "differences", "eoc", "allocations", "choices")


class StudyResult(StudyTables):
    """The tables of the study in `folder`, which it can save together with their plots."""

    @shielded
    def save(self, folder: str | Path) -> None:
        """Write each table as a CSV file, and the plots."""
        from sba_ray.front import plots  # late, since matplotlib is slow to import

        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        for name in _TABLES:
            if len(table := getattr(self, name)):
                text = table.select_dtypes(exclude=["number", "bool"]).map(cell)
                # Only the characters of the line's end get a cell quoted.
                content = table.assign(**text).to_csv(index=False, lineterminator="\r\n")
                journal.replace(folder / f"{name}.csv", content.encode())
        plots.save_study(self, folder)
