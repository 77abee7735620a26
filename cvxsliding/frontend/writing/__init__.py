"""Writing an answer back into the user's variables and constraints."""
