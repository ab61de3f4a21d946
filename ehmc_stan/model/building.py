"""Building a model on the embedded runtime, in the first form that it accepts."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from numpy.typing import NDArray

from ehmc_stan.language import tree as t
from ehmc_stan.language.dependence import may_branch
from ehmc_stan.language.program import Program
from ehmc_stan.language.rewrites.passes import rewritten
from ehmc_stan.language.traversal import reachable
from ehmc_stan.model import embedded, runtime_threads, stanc, trial
from ehmc_stan.model.console import printing_to
from ehmc_stan.model.forms import FORMS, distinct_forms, is_boxed
from ehmc_stan.model.library import StanError
from ehmc_stan.model.model import Model, Recipe, stan_message
from ehmc_stan.model.reference import RADII, Reference
from ehmc_stan.model.runtime_messages import UnsupportedError, classified

# Even a short run has some 20,000 gradients. At this cost they take longer than compiling does,
# BridgeStan's download included.
MOST_INTERPRETED_SECONDS = 0.01

Arrays = Mapping[str, NDArray[Any]]


def build(
    recipe: Recipe, program: Program, data: Arrays, reference: Reference, mir: str | None = None
) -> Model:
    """Build one form, or raise `UnsupportedError`. `mir` is that of the program as written."""
    if rewritten(program, FORMS[recipe.form]).program is not program or not mir:
        mir = stanc.compile_to_mir(program, FORMS[recipe.form])
    inputs, evaluations = recipe.embedded_inputs(mir), 0
    if _may_crash(reference):
        evaluations = trial.survive(inputs, reference.trial_points(2 * len(RADII)))
    try:
        handle = embedded.construct(inputs)
    except StanError as error:
        if reference.prepare() is not None:  # then the transformed data may be at fault
            raise
        raise UnsupportedError(stan_message(error, program)) from None
    model = Model(handle, recipe, program, data, reference)
    if dropped := model.lost_variables():
        reason = embedded.why_dropped(inputs)
        raise UnsupportedError(f"it cannot compute {', '.join(dropped)} ({reason})")
    model.evaluations = evaluations
    if is_boxed(model.rewrites):
        runtime_threads.run(lambda: _try_interpreter(model, reference))  # on the thread it times
    return model


def _try_interpreter(model: Model, reference: Reference) -> None:
    """Refuse what is too slow, or lacking: the interpreter says so only when it meets the call."""
    seconds = []
    for point in reference.trial_points():
        model.evaluations += 1
        start = time.thread_time()
        try:
            with printing_to(None):
                model.gradient(point)
            seconds.append(time.thread_time() - start)
        except StanError as error:
            if isinstance(refusal := classified(error), UnsupportedError):
                raise refusal from None
    if min(seconds, default=0.0) > MOST_INTERPRETED_SECONDS:
        raise UnsupportedError("its interpreter is too slow")


def first_accepted(
    recipe: Recipe, program: Program, data: Arrays, reference: Reference, mir: str | None = None
) -> Model:
    """Build the first form that the runtime accepts, or raise its refusal of the first of all."""
    refusals = []
    for form in distinct_forms(program):
        try:
            return build(replace(recipe, form=form), program, data, reference, mir)
        except UnsupportedError as error:
            refusals.append(error)
    raise next(iter(refusals), UnsupportedError("it cannot be rewritten"))


def safer_models(model: Model, is_output_wrong: bool) -> Iterator[Model]:
    """Yield the model with less optimization, and then in its later forms."""
    recipe, program = model.recipe, model.program
    ladder = [(), embedded.PLAIN_OUTPUT, embedded.PLAIN]
    lowest = max(ladder.index(recipe.switches) + 1, 1 if is_output_wrong else 2)
    less_optimized = ladder[lowest:]

    def recipes() -> Iterator[Recipe]:
        yield from (replace(recipe, switches=each) for each in less_optimized)
        for form in distinct_forms(program, recipe.form) if program else ():
            for switches in (recipe.switches, *less_optimized[:1]):
                yield replace(recipe, form=form, switches=switches)

    for each in recipes():
        try:
            if program and model.reference:
                safer = build(each, program, model.data, model.reference)
            else:
                safer = Model(embedded.construct(each.embedded_inputs()), each, None, model.data)
        except (StanError, UnsupportedError):
            continue
        if safer.layout.width == model.layout.width:
            safer.whole_program, safer.compile_instead = model.whole_program, model.compile_instead
            safer.warnings, safer.evaluations = (
                model.warnings,
                safer.evaluations + model.evaluations,
            )
            yield safer


def _may_crash(reference: Reference) -> bool:
    """The runtime has crashed only on varying control flow, and on recursion."""
    tree = reference.program.tree
    if any(each in _called_by(each) for each in tree.functions):
        return True
    return may_branch(tree) and bool(
        reference.density_flow.branches or reference.output_flow.branches
    )


def _called_by(function: t.Function) -> Iterator[t.Node]:
    return reachable(function.body) if function.body else iter(())
