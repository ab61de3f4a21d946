"""Models of programs that are derived from the user's. Each is loaded and checked as that is."""

from collections.abc import Callable

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.request import EMBEDDED
from ehmc_stan.language.printing import show_on_lines
from ehmc_stan.language.program import Program
from ehmc_stan.language.rewrites.jacobians import constraints_alone, without_adjustments
from ehmc_stan.language.rewrites.normalized import with_constants
from ehmc_stan.language.tree import Tree
from ehmc_stan.model.console import printing_to
from ehmc_stan.model.loading import Notify, load_model
from ehmc_stan.model.model import Model
from ehmc_stan.model.verification import verified

# It raises `StanError` where the program rejects the point.
Density = Callable[[Floats], tuple[float, Floats]]


def derived(
    model: Model, tree: Tree, data: str | None = None, notify: Notify = lambda _: None
) -> Model:
    """Load the density of a tree on the model's backend, by default with the model's data."""
    recipe = model.recipe
    program = Program(show_on_lines(tree), recipe.path, recipe.origins)
    with printing_to(None):  # the transformed data have printed already
        loaded = load_model(
            program,
            data or recipe.data,
            seed=recipe.seed,
            backend=model.backend,
            notify=notify,
            need="density",
            threads=recipe.threads,
        )
    return verified(loaded)


def density_of(model: Model, propto: bool, jacobian: bool) -> tuple[Density, int]:
    """Give the log density with its gradient, and the evaluations that checking it took.

    The embedded runtime has neither flag, so it gets other programs.
    """
    if model.backend != EMBEDDED or (propto and jacobian):
        return lambda position: model.gradient(position, propto, jacobian), 0
    if model.program is None:
        raise EhmcError(
            "To restore a model's constants or to leave out its Jacobian, the embedded runtime "
            "needs its source. Pass the .stan file."
        )
    tree = model.program.tree if propto else with_constants(model.program.tree)
    tree = tree if jacobian else without_adjustments(tree)
    whole = model if tree is model.program.tree else derived(model, tree)
    evaluations = 0 if whole is model else whole.evaluations
    if jacobian:
        return whole.gradient, evaluations
    constraints = derived(model, constraints_alone(model.program.tree))

    def difference(position: Floats) -> tuple[float, Floats]:
        value, gradient = whole.gradient(position)
        log_jacobian, slope = constraints.gradient(position)
        return value - log_jacobian, gradient - slope

    return difference, evaluations
