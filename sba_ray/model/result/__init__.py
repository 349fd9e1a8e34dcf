"""What a run returns: its summary, and that as tables and in words."""
