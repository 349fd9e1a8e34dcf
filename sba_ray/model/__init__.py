"""What a problem and its result are: inputs, families, jobs, the replication handle, streams."""
