"""Which rows are used, and which belong to one patient."""
