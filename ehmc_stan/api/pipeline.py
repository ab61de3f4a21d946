"""One call of `sample` or `calibrate`, stage by stage, with the record of what each cost."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from ehmc_stan._version import __version__
from ehmc_stan.api import call_identity, limits, reuse
from ehmc_stan.api.resources import Resources
from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.draws import Draws
from ehmc_stan.core.errors import EhmcError, issued_warnings, warn
from ehmc_stan.core.messages import printable
from ehmc_stan.core.request import BRIDGESTAN, EMBEDDED
from ehmc_stan.diagnostics import advice
from ehmc_stan.diagnostics.convergence import Diagnostics, diagnose
from ehmc_stan.model import embedded, verification
from ehmc_stan.model.explanation import missing_bounds
from ehmc_stan.model.inits import initial_points
from ehmc_stan.model.model import Model
from ehmc_stan.nuts.options import Options
from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.parallel.within_chain import idle_threads
from ehmc_stan.results.labels import Labels
from ehmc_stan.sampling.checkpoint import Checkpoint
from ehmc_stan.sampling.kept_run import Interrupted
from ehmc_stan.sampling.progress import Keeper, Progress
from ehmc_stan.sampling.run import Run, Sampling
from ehmc_stan.storage.calibration import Calibration
from ehmc_stan.warmup import offline
from ehmc_stan.warmup.climbs import Starts
from ehmc_stan.warmup.workspace import Workspace

# What the embedded runtime's optimizer has worked on, by the switches that turn it off.
_OPTIMIZED = {(): "all", embedded.PLAIN_OUTPUT: "density", embedded.PLAIN: "none"}


class Pipeline:
    """Takes a model through calibration, sampling and NUTS to the result.

    It keeps what each stage has made, so that an interruption loses nothing. Making one loads the
    model.
    """

    def __init__(self, resources: Resources, model: Any, data: Any) -> None:
        start, request = time.perf_counter(), resources.request
        self.resources, self.request, self.reporter = resources, request, resources.reporter
        self.model = resources.load(model, data, request.seed)
        if request.inits is not None:
            initial_points(self.model, request.inits, 1, np.random.default_rng(request.seed))
        self.attrs: dict[str, Any] = {"seconds_load": time.perf_counter() - start}
        self.compared, self.stride = False, 1.0
        self.causes: tuple[str, ...] = ()
        self.warnings: list[str] = []
        self.early_warnings: list[str] = []
        self.diagnostics: Diagnostics | None = None
        self.kept: tuple[Draws, Calibration] | None = None
        self.nuts: tuple[Draws, dict[str, Any]] | None = None

    def calibrate(self) -> Calibration:
        """Learn a sampler, and draw nothing."""
        plan = self.request.plan
        limits.check_calibration(plan, self.model)
        while True:
            with self._runner() as runner:
                calibration = self._learn(runner, None)
                self._check(runner, verification.verified_on, calibration.particles.positions)
            if _has_same_density(self.model, runner.model):
                return replace(calibration, evaluations=runner.evaluations)

    def sample(
        self, earlier: Calibration | None, compared: bool, checkpoint: Checkpoint | None = None
    ) -> None:
        """Make the draws, from an earlier calibration or a checkpoint if there is one.

        If a check finds the model wrong and replaces it, the run starts again.
        """
        self.compared, start = compared, time.perf_counter()
        while not self._sample(earlier, checkpoint, start):
            self.kept = None
            if checkpoint:
                raise EhmcError(
                    "The embedded runtime computed wrong values in this run, so its checkpoint is "
                    'of no use. Remove it, and pass backend="bridgestan" or no `checkpoint`.'
                )

    def _sample(
        self, earlier: Calibration | None, checkpoint: Checkpoint | None, start: float
    ) -> bool:
        """Run once, and tell whether the checks have passed."""
        request, plan, ready, compared = self.request, self.request.plan, None, self.compared
        if earlier is not None and reuse.fits(earlier, self.model):
            ready, plan = reuse.adopt(earlier, request, compared)
        else:
            limits.check_calibration(plan, self.model)
        with ExitStack() as stack:
            loading = self.attrs["seconds_load"]
            runner = stack.enter_context(self._runner())
            start += self.attrs["seconds_load"] - loading
            saved, keeper = None, checkpoint or Keeper()
            if checkpoint:
                call = call_identity.identify(request, self.model, earlier)
                saved = checkpoint.open(call, call_identity.build(), self.model, request.schedule)
                start, runner.journal = start - checkpoint.earlier_seconds, checkpoint.journal
            progress = saved or Progress(ready or self._learn(runner, earlier))
            if verification.needs_early_check(self.model):
                particles = progress.calibration.particles.positions
                self._check(runner, verification.verified_on, particles)
            if not _has_same_density(self.model, runner.model):
                return False
            if self.model is not runner.model:
                runner = stack.enter_context(self._runner())
                runner.journal = checkpoint.journal if checkpoint else None
            if saved:
                runner.evaluations = saved.evaluations
            else:
                keeper.reached(progress, runner.evaluations)
            sampling = Sampling(runner, plan, request.schedule, request.seed, self.reporter, keeper)
            run = self._draw(sampling, progress, earlier, start)
        if ready is None or progress.discarded:
            self.attrs |= {f"seconds_{name}": s for name, s in run.calibration.seconds.items()}
        return self.model is runner.model

    def compare(self, options: Options, given: Any) -> None:
        """Run NUTS as well. `given` is the model as the user passed it."""
        from ehmc_stan.nuts.run import run_nuts

        self.nuts = run_nuts(self.model, given, options, self.reporter, self.warnings)

    def result(self, labels: Labels) -> Any:
        """Give all the draws that there are as an ArviZ result, and issue the warnings about it."""
        from ehmc_stan.results.build import SamplerRun, build_result

        assert self.kept is not None
        draws, calibration = self.kept
        nuts = SamplerRun(*self.nuts) if self.nuts else None
        result = build_result(self.model, labels, SamplerRun(draws, self.attrs), calibration, nuts)
        parameters = draws.values[:, :, : self.model.layout.parameter_width]
        diagnostics = self.diagnostics or diagnose(parameters)
        found = advice.run_warnings(
            diagnostics, draws.stats, self.model.parameter_names, self.causes
        )
        found += self.warnings
        if nuts is not None:
            from ehmc_stan.results.efficiency import disagreements

            found += disagreements(result)
        # They are stored first, since a filter may turn the first of them into an exception.
        every = dict.fromkeys([*self.early_warnings, *issued_warnings(), *found])
        result["sample_stats"].attrs["warnings"] = "\n\n".join(map(printable, every))
        warn(*found)
        return result

    @contextmanager
    def _runner(self) -> Iterator[Runner]:
        """Open the threads or the workers, after the compilation that no sampler is charged for."""
        start, request = time.perf_counter(), self.request
        if request.plan.tuning == "per_particle":
            # This imports Algorithm 1's loops, so that they are compiled with the others.
            from ehmc_stan.paper import stopping_rules

            # A faulty rule is refused now, not after the particles are drawn.
            stopping_rules.portable(request.plan.stopping_rule)
        with self.resources.runner(self.model) as runner:
            self.attrs["seconds_load"] += time.perf_counter() - start
            yield runner
            warn(*idle_threads(runner.model, request.threads_per_chain, runner.fast_math))

    def _learn(self, runner: Runner, earlier: Calibration | None) -> Calibration:
        request, plan = self.request, self.request.plan
        searched = not (earlier or plan.first_proposal or plan.weighted_particles)
        if request.inits is not None and not (searched or self.compared):
            given = "a calibration" if earlier else "a first proposal or particles"
            warn(f"`inits` has no effect: with {given}, there is no search for it to start.")
        work = Workspace(runner, plan, self.reporter, request.seed)
        new = offline.refit(work, earlier) if earlier else offline.calibrate(work, self._starts())
        return reuse.with_request(new, self.request)

    def _draw(
        self, sampling: Sampling, progress: Progress, earlier: Calibration | None, start: float
    ) -> Run:
        """Run the chains, and keep their draws even if Ctrl-C ends them."""
        runner, drawing = sampling.runner, time.perf_counter()
        try:
            run = sampling.run(progress, limits.goal_of(self.request, self.model))
        except Interrupted as stop:
            if stop.draws is not None:
                self.attrs["interrupted"] = 1
                self.causes = stop.calibration.doubts
                self.stride = progress.chains.stride if progress.chains else 1
                seconds = time.perf_counter() - drawing
                self._keep(runner, stop.draws, stop.calibration, earlier, start, seconds)
            raise
        self.stride = progress.chains.stride if progress.chains else 1
        self.causes, self.diagnostics = run.causes, run.diagnostics
        self.warnings = list(run.other_warnings)
        try:
            chains, draws, width = run.draws.values.shape
            rows = run.draws.values.reshape(chains * draws, width)
            has_suffered = len(progress.divergences) or run.draws.stats["diverging"].any()
            if has_suffered and not any("<lower=0>" in cause for cause in run.causes):
                hint, evaluations = missing_bounds(self.model, rows)
                self.causes = (hint, *run.causes) if hint else run.causes
                runner.evaluations += evaluations
            self._check(runner, verification.verified_on_output, rows)
        finally:
            self._keep(runner, run.draws, run.calibration, earlier, start, run.seconds)
        return run

    def _check(self, runner: Runner, check: Callable[[Model, Floats], Model], at: Floats) -> None:
        """Check the runtime where the posterior is, which may replace the model."""
        self.model.evaluations = runner.evaluations
        self.model = check(self.model, at)
        runner.evaluations = self.model.evaluations
        warn(*self.model.warnings)

    def _starts(self) -> Starts | None:
        inits = self.request.inits
        given = len(inits) if isinstance(inits, list | tuple) else 1
        return None if inits is None else Starts(given, partial(initial_points, self.model, inits))

    def _keep(
        self,
        runner: Runner,
        draws: Draws,
        calibration: Calibration,
        earlier: Calibration | None,
        start: float,
        seconds: float,
    ) -> None:
        """Store the draws. All other work since `start` is charged to calibration."""
        is_embedded = self.model.backend == EMBEDDED
        self.attrs |= {
            "calibration_evaluations": runner.evaluations - int(draws.stats["n_steps"].sum()),
            "seconds_calibration": time.perf_counter() - start - seconds,
            "seconds_sampling": seconds,
            "seed": self.request.seed,
            "model_seed": None if (own := self.model.recipe.seed) == self.request.seed else own,
            "thin": self.request.thin,
            "min_ess": self.request.min_ess,
            "transitions_per_draw": math.ceil(
                calibration.kernel.transitions_per_draw * self.stride
            ),
            "e_bfmi": advice.energy_fraction(draws.stats),
            "preset": calibration.preset,
            "backend": self.model.backend,
            "fast_math": int(runner.fast_math),
            "optimizer": _OPTIMIZED.get(self.model.recipe.switches) if is_embedded else None,
            "checked": verification.record(self.model),
            "rewrites": ", ".join(self.model.rewrites),
            "threads": getattr(runner, "threads", None),
            "threads_per_chain": self.request.threads_per_chain,
            **_versions(self.model.backend),
        }
        if earlier is not None:
            self.attrs["reused_calibration_evaluations"] = earlier.evaluations
            self.attrs["reused_calibration_seconds"] = float(sum(earlier.seconds.values()))
        # After an interruption, the result is built once the call and its record have ended.
        self.kept, self.early_warnings = (draws, calibration), issued_warnings()


def _has_same_density(first: Model, second: Model) -> bool:
    one, other = (
        (each.backend, each.recipe.form, each.recipe.switches == embedded.PLAIN)
        for each in (first, second)
    )
    return one == other


@cache
def _versions(backend: str) -> dict[str, str]:
    names = ("numpy", "numba", "stanli", *([BRIDGESTAN] if backend == BRIDGESTAN else []))
    return {"ehmc_stan_version": __version__} | {
        f"{name}_version": _version(name) for name in names
    }


def _version(package: str) -> str:
    if package in sys.modules:
        return str(sys.modules[package].__version__)
    from importlib.metadata import version

    return version(package)
