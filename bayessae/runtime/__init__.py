"""How the program meets its surroundings: imports, options, progress and files on disk."""
