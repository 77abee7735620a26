"""The rule for each kind of atom and constraint."""
