"""From a researcher's files to features and an outcome. The command line and the data module share it."""
