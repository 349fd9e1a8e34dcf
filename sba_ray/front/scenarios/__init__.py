"""Several cases, which share their workers, their random numbers and their simulation budgets."""
