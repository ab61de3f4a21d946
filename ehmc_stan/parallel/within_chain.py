"""Why `threads_per_chain` does not spread an evaluation over threads, where it does not."""

from ehmc_stan.core.request import EMBEDDED
from ehmc_stan.language.rewrites.partial_sums import partial_sums
from ehmc_stan.model import runtime_copies, runtime_threads
from ehmc_stan.model.model import Model

_COMPILE = 'With backend="bridgestan" it would run on threads.'


def _obstacle(model: Model, fast_math: bool) -> str:
    if model.program is None:
        return "the model is already built. Pass its .stan file."
    if not partial_sums(model.program.tree):
        return "the density has no call of reduce_sum. Chains run side by side without it."
    if model.backend != EMBEDDED:
        return ""
    if not fast_math:
        return f"the embedded runtime has threads only in its fast mode, which is off. {_COMPILE}"
    reasons = runtime_threads.run(
        lambda: model.fast_handle(runtime_copies.own_runtime()).serial_sums()
    )
    if not reasons:
        return ""
    return f"the embedded runtime keeps a reduce_sum on one thread ({'; '.join(reasons)})."


def idle_threads(model: Model, threads: int, fast_math: bool) -> tuple[str, ...]:
    """Give the warning for threads that were asked for and that eHMC has not used."""
    obstacle = _obstacle(model, fast_math) if threads > 1 else ""
    return (f"threads_per_chain={threads} has no effect on eHMC: {obstacle}",) if obstacle else ()
