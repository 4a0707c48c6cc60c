"""The solver's one entrance."""

from .._problem.answer import Answer, Start
from .._problem.problem import Problem
from .loop import converge
from .methods.choice import begin
from .options import Options
from .task import Task


def minimise(problem: Problem, options: Options, start: Start | None = None) -> Answer:
    """It trusts its input, and gives no warning."""
    return converge(begin(Task.of(problem, options), start))
