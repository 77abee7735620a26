"""Passes over the linear constraints of a merged program. Each comes with its undoing."""

from dataclasses import replace

import numpy as np

from cvxsliding.arrays import EPSILON, Array
from cvxsliding.errors import InfeasibleError
from cvxsliding.functions.maximum import Max
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.operators.affine import Affine
from cvxsliding.program import Answer, Program, Term, Undo

Pass = tuple[Program, Undo] | None


def linear_constraints(program: Program) -> tuple[Term, Array] | None:
    """The term that holds them all, and which of its rows are equalities."""
    for term in program.terms:
        if isinstance(term.function, Piecewise) and term.function.is_constraint:
            return term, term.function.lower < 0
    return None


class _Remainder:
    """The rows of the linear constraints that a pass leaves in place."""

    def __init__(self, program: Program, whole: Term, removed: Array) -> None:
        self.whole, self.kept = whole, np.flatnonzero(~removed)
        self.own = [whole.restricted(self.kept)] if len(self.kept) else []
        self.others = [term for term in program.terms if term is not whole]

    def restore(self, answer: Answer) -> Array:
        """The dual of all the rows, for the pass to fill in."""
        dual = np.zeros(self.whole.argument.size)
        for term in self.own:
            dual[self.kept] = answer.duals[term]
        answer.duals[self.whole] = dual
        return dual


def _columns_read(size: int, terms: list[Term], constraints: Term) -> Array:
    """The columns that `terms` read, or that the constraints read through a large operator."""
    read = np.zeros(size, dtype=bool)
    for argument in [t.argument for t in terms] + [c.right for c in constraints.argument.chains]:
        read[argument.columns()] = True
    return read


def extract_bounds(program: Program) -> Pass:
    """Rows with one variable become bounds. Rows that nothing can break are dropped."""
    if (found := linear_constraints(program)) is None:
        return None
    term, is_equality = found
    entries, offset = term.argument.entries, term.argument.offset
    counts = term.argument.entry_counts()
    broken = np.where(is_equality, np.abs(offset), offset) > np.where(counts == 0, 1e-14, 1e308)
    if broken.any():
        raise InfeasibleError
    single = entries.where((counts == 1)[entries.rows] & (offset > -np.inf)[entries.rows])
    limits = -offset[single.rows] / single.values + 0.0  # the sum turns -0.0 into 0.0
    from_above = is_equality[single.rows] | (single.values > 0)
    from_below = is_equality[single.rows] | (single.values < 0)
    lower, upper = program.lower.copy(), program.upper.copy()
    np.minimum.at(upper, single.columns[from_above], limits[from_above])
    np.maximum.at(lower, single.columns[from_below], limits[from_below])
    remainder = _Remainder(program, term, (counts == 0) | (counts == 1) | (offset == -np.inf))

    def undo(answer: Answer) -> None:
        dual, push = remainder.restore(answer), answer.bound_duals[single.columns]
        tight = (from_above & (push > 0) & (limits <= upper[single.columns])) | (
            from_below & (push < 0) & (limits >= lower[single.columns])
        )
        candidates = np.flatnonzero(tight)
        first = candidates[np.unique(single.columns[candidates], return_index=True)[1]]
        dual[single.rows[first]] = push[first] / single.values[first]

    return replace(program, lower=lower, upper=upper, terms=remainder.others + remainder.own), undo


def check_bounds(program: Program) -> Pass:
    """Bounds that cross are infeasible, unless only by rounding."""
    lower, upper = program.lower, program.upper
    crossed = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if not crossed.any():
        return None
    if not ((lower - upper) / np.abs(lower) <= 8 * EPSILON)[crossed].all():
        raise InfeasibleError
    return replace(program, lower=np.minimum(lower, upper)), lambda answer: None


def fold_slacks(program: Program) -> Pass:
    """A variable that only pays for being above some affine pieces is their maximum."""
    if (found := linear_constraints(program)) is None or not program.cost.any():
        return None
    term, is_equality = found
    entries, sign = term.argument.entries, np.sign(program.cost)
    near, far = np.where(sign > 0, (program.lower, program.upper), (-program.upper, -program.lower))
    row_counts = np.bincount(entries.columns, minlength=program.size)
    piece_counts = row_counts + np.isfinite(near)
    others = [other for other in program.terms if other is not term]
    is_slack = (piece_counts >= 2) & np.isinf(far) & ~_columns_read(program.size, others, term)
    obstructs = is_equality[entries.rows] | (entries.values * sign[entries.columns] >= 0)
    is_slack[entries.columns[obstructs]] = False
    if not is_slack.any():
        return None
    # A row can define only one slack: the one with the fewest rows of its own.
    own = entries.where(is_slack[entries.columns])
    rank = row_counts[own.columns] * program.size + own.columns
    best = np.full(entries.height, rank.max())
    np.minimum.at(best, own.rows, rank)
    is_slack[own.columns[rank > best[own.rows]]] = False
    own = own.where(is_slack[own.columns])

    # Each slack, times the sign of its cost, lies above its pieces: its rows, then its bound.
    bounded = np.flatnonzero(is_slack & np.isfinite(near))
    from_rows = term.argument.take(own.rows).without(is_slack).scaled(1 / np.abs(own.values))
    pieces = Affine.stacked([from_rows, Affine.constant(near[bounded])])
    owner = np.concatenate([own.columns, bounded])
    order = owner.argsort(kind="stable")
    cost, constant = np.where(is_slack, 0.0, program.cost), program.constant
    folds = []
    for count in np.unique(piece_counts[is_slack]):
        index = order[piece_counts[owner[order]] == count].reshape(-1, count)
        weight = np.abs(program.cost[owner[index[:, 0]]])
        if count > 2:
            fold = Term(Max(weight, int(count)), pieces.take(index.ravel()), term.sources)
            folds.append((fold, index, weight, np.zeros(0)))
            continue
        # max(a, b) is b + pos(a - b) for a bound b, and (a + b + |a - b|) / 2 for two rows.
        share = np.where(index[:, 1] < len(own.rows), weight / 2, 0.0)
        first, second = pieces.take(index[:, 0]), pieces.take(index[:, 1])
        linear = Affine.total([first.scaled(share), second.scaled(weight - share)]).compact()
        cost = cost + linear.operator(program.size).adjoint(np.ones(linear.size))
        constant += linear.offset.sum()
        kink = Piecewise(-share, weight - share, np.zeros(len(weight)))
        folds.append((Term(kink, first.minus(second), term.sources), index, weight, share))
    remainder = _Remainder(program, term, np.bincount(own.rows, minlength=entries.height) > 0)

    def undo(answer: Answer) -> None:
        heights = pieces.operator(program.size).apply(answer.x) + pieces.offset
        multipliers = np.zeros(pieces.size)
        for fold, index, weight, share in folds:
            slacks, y = owner[index[:, 0]], answer.duals[fold]
            answer.x[slacks] = sign[slacks] * heights[index].max(axis=1)
            both = np.column_stack([share + y, weight - share - y]) if len(share) else y
            multipliers[index.ravel()] = both.ravel()
        remainder.restore(answer)[own.rows] = multipliers[: len(own.rows)] / np.abs(own.values)
        answer.bound_duals[bounded] = -sign[bounded] * multipliers[len(own.rows) :]

    terms = remainder.others + remainder.own + [fold[0] for fold in folds]
    return replace(program, cost=cost, constant=constant, terms=terms), undo


def substitute_aliases(program: Program) -> Pass:
    """Put A @ x back for a name like `residual == A @ x - b`, so that A returns to f."""
    if (found := linear_constraints(program)) is None or not found[0].argument.chains:
        return None
    term, is_equality = found
    entries = term.argument.entries
    rough = [t for t in program.terms if t is not term and not t.function.is_smooth]
    is_free = np.isinf(program.lower) & np.isinf(program.upper)
    is_free &= np.bincount(entries.columns, minlength=program.size) == 1
    is_free &= ~_columns_read(program.size, rough, term)
    defining = is_equality & (term.argument.entry_counts() < 0)
    candidates = np.flatnonzero(is_free[entries.columns] & defining[entries.rows])
    if not len(candidates):
        return None
    chosen = candidates[np.unique(entries.rows[candidates], return_index=True)[1]]
    rows, aliases, scale = entries.rows[chosen], entries.columns[chosen], entries.values[chosen]
    is_alias = np.bincount(aliases, minlength=program.size) > 0
    definitions = term.argument.take(rows).without(is_alias).scaled(-1 / scale)
    identity = Affine.selecting(np.arange(program.size)).without(is_alias)
    whole = Affine.total([identity, definitions.moved(aliases, program.size)])
    linear_map = whole.operator(program.size)
    remainder = _Remainder(program, term, np.bincount(rows, minlength=entries.height) > 0)
    users = [t for t in remainder.others if is_alias[t.argument.columns()].any()]

    def undo(answer: Answer) -> None:
        answer.x[:] = linear_map.apply(answer.x) + whole.offset
        gradient = program.cost.copy()
        for user in users:
            operator = user.argument.operator(program.size)
            image = operator.apply(answer.x) + user.argument.offset
            gradient += operator.adjoint(user.function.subgradient(image))
        remainder.restore(answer)[rows] = -gradient[aliases] / scale

    terms = [
        replace(t, argument=t.argument.after(whole)) if t in users else t for t in remainder.others
    ]
    cost, constant = (
        linear_map.adjoint(program.cost),
        program.constant + program.cost @ whole.offset,
    )
    return replace(program, cost=cost, constant=constant, terms=terms + remainder.own), undo
