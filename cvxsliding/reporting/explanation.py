"""What `explain` returns, and `verbose=True` prints first."""

from dataclasses import dataclass, field


def method_line(name: str, reason: str) -> str:
    return f"Method: {name}, because {reason}."


@dataclass(frozen=True)
class Entry:
    """One kind of term, and the user's expressions that it came from."""

    kind: str
    size: int
    sources: tuple[str, ...] = ()
    further_sources: int = 0

    def __str__(self) -> str:
        more = (f"and {self.further_sources} more",) * bool(self.further_sources)
        origin = ": " + "; ".join(self.sources + more) if self.sources else ""
        return f"{self.kind} ({self.size} {'entry' if self.size == 1 else 'entries'}){origin}"


@dataclass(frozen=True)
class Explanation:
    variables: int
    f: tuple[Entry, ...]
    h: tuple[Entry, ...]
    chi: tuple[Entry, ...]
    constants: dict[str, float] = field(default_factory=dict)
    """Those of L, mu, M, B_h, C_h and Delta_0 that exist, for the paper's split."""
    remark_2: bool = False
    notes: tuple[str, ...] = ()
    method: str = ""
    """The method that a cold solve begins with. Another may take over."""
    reason: str = ""

    def __str__(self) -> str:
        lines = [f"rf_sliding minimises f + h + chi over {self.variables} scalar variables"]
        parts = (("f (smooth)", self.f), ("h (nonsmooth)", self.h), ("chi (proximable)", self.chi))
        for title, entries in parts:
            lines += [title, *(f"  {entry}" for entry in entries or ["nothing"])]
        if self.constants:
            lines.append("Constants of the published algorithms, which keep every penalty in h")
            lines.append("  " + ", ".join(f"{k} = {v:.4g}" for k, v in self.constants.items()))
        if self.method:
            lines.append(method_line(self.method, self.reason))
        return "\n".join([*lines, *self.notes])

    __repr__ = __str__
