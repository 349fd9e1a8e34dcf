"""A series' past → its `Forecast`: what to leave out, the calendar, the level, and their errors."""
