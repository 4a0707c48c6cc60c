"""The solver's one entrance."""

from .._problem.answer import Answer, Start
from .._problem.problem import Problem
from .loop import converge
from .methods.choice import begin
from .methods.forest.series import solve_series
from .options import Options
from .task import Task


def minimise(problem: Problem, options: Options, start: Start | None = None) -> Answer:
    """It trusts its input, and gives no warning."""
    direct = solve_series(problem, options) if start is None else None
    return direct or converge(begin(Task.of(problem, options), start))
