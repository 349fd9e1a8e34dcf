"""What users call: run, study, check, report and the command line."""
