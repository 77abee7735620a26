"""The split problem min f(x) + h(x) + chi(x) as the methods see it, and its equilibration."""
