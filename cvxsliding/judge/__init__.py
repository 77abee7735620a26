"""The only code that grants `optimal`, `infeasible` and `unbounded`."""
