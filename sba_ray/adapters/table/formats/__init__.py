"""Each kind of file as blocks of cells. `choice` tells the kind, and calls its reader."""
