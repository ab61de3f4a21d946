"""The ways in which the evaluation of a Stan program ends early."""


class EvaluationError(Exception):
    """`line` is that of the innermost statement, once the evaluator has added it."""

    line = 0


class DomainError(EvaluationError):
    """A `reject`, or a value outside a function's domain. Stan refuses the point, and goes on."""


class FatalError(EvaluationError):
    """An index out of range or sizes that differ, for instance. Stan ends the run."""


class RequestedError(FatalError):
    """A `fatal_error`."""


class NotEvaluatedError(EvaluationError):
    """A construct that this evaluator cannot run. It says nothing against the program."""
