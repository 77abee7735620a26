"""The split of a problem, in terms of the user's own expressions."""

from contextlib import suppress
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxsliding.errors import Refusal
from cvxsliding.frontend.entry.geometric import LogLogProblem
from cvxsliding.frontend.errors import UnsupportedProblemError, shorten
from cvxsliding.frontend.parsing.parser import ParseCache, parse
from cvxsliding.model.blocks import Block
from cvxsliding.model.model import Model
from cvxsliding.options import Options
from cvxsliding.program import Term
from cvxsliding.reporting.explanation import Entry, Explanation
from cvxsliding.solvers.published.constants import Constants
from cvxsliding.solvers.published.gap import GapTest
from cvxsliding.solvers.published.run import PublishedRun
from cvxsliding.solvers.published.schedules import AssgsSchedule
from cvxsliding.solvers.routing.route import first_choice
from cvxsliding.solvers.routing.table import ROW_OF
from cvxsliding.splitting.split import Split

_MOST_SOURCES = 3


def explain(problem: cp.Problem, algorithm: str = "auto", gp: bool = False) -> Explanation:
    """Which expression goes to f, h and chi, and the paper's constants. Nothing is solved."""
    options = Options(algorithm=algorithm)
    with np.errstate(all="ignore"):
        logarithmic = LogLogProblem(problem) if gp else None
        program = parse(logarithmic.problem if logarithmic else problem, ParseCache()).program
        if logarithmic:
            logarithmic.name_sources(program)
        published = Split(program, as_published=True)
        split = Split(program) if algorithm == "auto" else published
        explanation = _with_constants(describe(split), published.model, algorithm)
        method, reason = _first_method(split.model, options)
    crossing = ("Some of its simple constraints contradict each other.",) * split.has_crossings
    change = ("The functions act on the logarithms of the variables.",) * bool(gp)
    notes = explanation.notes + crossing + change
    return replace(explanation, notes=notes, method=method, reason=reason)


def _first_method(model: Model, options: Options) -> tuple[str, str]:
    if options.algorithm != "auto":
        return ROW_OF[PublishedRun].name, ROW_OF[PublishedRun].reason
    return first_choice(model, options)


def describe(split: Split) -> Explanation:
    f, chi = split.model.f, split.model.chi
    smooth = [_entry(loss.block) for loss in f.losses]
    smooth += [_term_entry("ridge", term) for term in split.assignment.ridge_terms]
    if f.cost.any():
        smooth.append(Entry("linear", int(np.count_nonzero(f.cost))))
    stages = (
        (chi.order, "monotone chain"),
        (chi.differences, "total variation"),
        (chi.budget, "budget"),
    )
    special = {stage.block: name for stage, name in stages if stage}
    proximable = [_entry(block, special.get(block)) for block in chi.blocks]
    is_bounded = np.isfinite(chi.lower) | np.isfinite(chi.upper)
    if is_bounded.any():
        is_simplex = chi.budget is not None and bool(np.isfinite(chi.lower).all())
        proximable.append(
            Entry("bounds" + ", a simplex with the budget" * is_simplex, is_bounded.sum())
        )
    rough = tuple(_entry(block) for block in split.model.h.blocks)
    return Explanation(split.model.size, tuple(smooth), rough, tuple(proximable))


def _entry(block: Block, name: str | None = None) -> Entry:
    assert block.term is not None
    return _term_entry(name or block.function.describe(), block.term)


def _term_entry(name: str, term: Term) -> Entry:
    sources = list({id(source): source for source in term.present_sources()}.values())
    shown = tuple(shorten(source) for source in sources[:_MOST_SOURCES])
    return Entry(name, term.argument.size, shown, len(sources) - len(shown))


def _with_constants(explanation: Explanation, model: Model, algorithm: str) -> Explanation:
    constants = Constants(model)
    convexity = constants.proven_convexity()
    values = {}
    with suppress(Refusal):
        values["L"] = max(constants.smoothness - convexity.of_f, 0.0)
    values["mu"] = convexity.mu
    if constants.needs_remark_2:
        moved = convexity.of_f - constants.ridge
        notes = [f"Remark 2 applies: strong convexity {moved:.4g} moves from f to chi."]
    else:
        notes = ["Remark 2 does not apply: f has no known strong convexity beyond a ridge."]
    if convexity.of_chi:
        notes.append(f"chi has strong convexity {convexity.of_chi:.4g} of its own.")
    try:
        values["M"] = constants.M
        values["B_h"], values["C_h"] = constants.smoothing
        constants.require_strong_convexity()
        values["Delta_0"] = _initial_bound(constants, algorithm)
    except Refusal as refusal:
        notes.append(f'Only algorithm="auto" solves this model: {_reason(refusal)}.')
    return replace(
        explanation, constants=values, remark_2=constants.needs_remark_2, notes=tuple(notes)
    )


def _initial_bound(constants: Constants, algorithm: str) -> float:
    """Return Delta_0 from a start at zero. Algorithm 2's is the larger, so it serves for both."""
    convexity = constants.proven_convexity()
    L = constants.smoothness - convexity.of_f
    test = GapTest(constants.model, convexity, Options().tol)
    test.first_candidate(np.zeros(constants.model.size))
    if algorithm == "rf_sgs":
        return test.gap
    return AssgsSchedule.initial_bound(test.gap, L, convexity.mu)


def _reason(refusal: Refusal) -> str:
    return str(refusal) if refusal.source is None else f"in {shorten(refusal.source)}, {refusal}"


def refusal_error(refusal: Refusal, algorithm: str) -> UnsupportedProblemError:
    return UnsupportedProblemError(
        f'algorithm="{algorithm}" cannot solve this model: {_reason(refusal)}. '
        'Use algorithm="auto", the default.'
    )
