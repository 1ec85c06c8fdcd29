"""From the user's tables to arrays: files, formulas, the survey and the census."""
