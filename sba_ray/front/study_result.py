"""What a study returns."""

from pathlib import Path

from sba_ray.front.spreadsheets import write_csv
from sba_ray.front.study_tables import StudyTables
from sba_ray.model.arrays import ignoring_float_errors
from sba_ray.store.files import make_folder

_TABLES = ("pcs", "differences", "eoc", "allocations", "choices")


class StudyResult(StudyTables):
    """The tables of the study in `folder`, which it can save together with their plots."""

    @ignoring_float_errors
    def save(self, folder: str | Path) -> None:
        """Write each table as a CSV file, and the plots."""
        from sba_ray.front import plots  # late, since matplotlib is slow to import

        folder = Path(folder)
        make_folder(folder)
        for name in _TABLES:
            if len(table := getattr(self, name)):
                write_csv(table, folder / f"{name}.csv")
        plots.save_study(self, folder)
