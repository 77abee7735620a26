"""The one place where `optimal`, `infeasible` and `unbounded` are granted.

The judge reads the program as parsed and one answer to it, and computes everything else afresh.
It knows no method, no start and no guessed size. `judge.Judge` is the way in, `kkt` is the stopping
test, and `tolerances` has every constant.
"""
