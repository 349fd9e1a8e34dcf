"""The statistics and the procedures. Nothing here knows of Ray, files or clocks."""
