"""Results as pages, maps and spreadsheets, in which users' text stays text."""
