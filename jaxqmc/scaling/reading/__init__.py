"""From users' files to `Data`: text tables, result files and CSV reports."""
