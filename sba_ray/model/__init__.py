"""What a problem is: inputs, families, jobs, the replication handle and random streams."""
