"""The settings that are finer than the arguments of `sample`. `plan` has the presets' values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import wraps
from typing import Any, ClassVar, Literal, TypeVar, get_args

from ehmc_stan.core import validation
from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.particles import Particles, Proposal

Preset = Literal["auto", "paper"]
Metric = Literal["unit_e", "diag_e", "dense_e", "low_rank"]
Family = Literal["score", "gaussian", "flow"]
Tuning = Literal["pooled", "per_particle"]
Integrator = Literal["auto", "leapfrog", "split"]

# (start, position, velocity, elapsed time) -> stop? All on the unconstrained scale.
StoppingRule = Callable[[Floats, Floats, Floats, float], bool]

# With fewer points than this, the variances for a proposal or a mass matrix cannot be estimated.
FEWEST_PARTICLES = 8
# Each retry takes three times the steps of the try before, so the eighth already takes 6,561 times
# those of the first try. More would stall a chain.
MOST_RETRIES = 8

# The settings that only the paper's Algorithm 2 reads, and those of its Algorithm 1.
IMPORTANCE_ONLY = ("stopping_fraction", "resample", "resample_final", "moves")
PER_PARTICLE_ONLY = ("epochs", "stopping_rule")
# Advice for names that users may try as settings, but that are arguments of `sample`.
_ELSEWHERE = {
    name: f" Pass `{argument}` to `sample` itself."
    for argument, names in {
        "adapt_delta": ("adapt_delta", "acceptance", "p0"),
        "metric": ("metric",),
        "preset": ("preset",),
    }.items()
    for name in names
}


class _Checked:
    """A dataclass that checks each field by its rule. None stands for the field's default."""

    _rules: ClassVar[Mapping[str, validation.Rule]]

    def __post_init__(self) -> None:
        for name, rule in self._rules.items():
            value, default = getattr(self, name), getattr(type(self), name)
            object.__setattr__(self, name, default if value is None else rule(name, value))


_Class = TypeVar("_Class", bound=type[_Checked])


def _suggesting_names(cls: _Class) -> _Class:
    """Make a dataclass answer a misspelt field with the right name, and keep its signature."""
    generated: Any = cls.__init__

    @wraps(generated)
    def checked(self: _Checked, /, *positional: Any, **given: Any) -> None:
        validation.refuse_unknown(given, self._rules, f"`{type(self).__name__}`", _ELSEWHERE)
        generated(self, *positional, **given)

    cls.__init__ = checked  # type: ignore[assignment]
    return cls


def _widths(name: str, value: Any) -> tuple[int, ...]:
    widths = validation.one_or_list(validation.whole(1))(name, value)
    if not isinstance(widths, list) or not widths:
        raise validation.refusal(name, "a list with the width of each hidden layer", value)
    return tuple(widths)


def _stopping_rule(name: str, value: Any) -> Any:
    return value if callable(value) else validation.one_of("u_turn", "standard_u_turn")(name, value)


@_suggesting_names
@dataclass(frozen=True, kw_only=True)
class FlowSettings(_Checked):
    """The size and training of the masked autoregressive flow, for `Settings(flow=...)`.

    The defaults are the paper's, but for `max_epochs`.

    Attributes:
        transforms: The number of autoregressive layers.
        hidden_features: The widths of the hidden layers in each layer's network.
        batch_size: The points in one step of the Adam optimizer.
        learning_rate: Adam's learning rate.
        patience: Training stops after this many epochs without a better validation loss.
        validation_fraction: The share of the points that is held out for that loss.
        max_epochs: The most epochs of training in one round of Population Monte Carlo.

    Raises:
        EhmcError: For an unknown name, or a value out of range.
    """

    transforms: int = 5
    hidden_features: tuple[int, ...] = (32, 32)
    batch_size: int = 2048
    learning_rate: float = 1e-3
    patience: int = 20
    validation_fraction: float = 0.2
    max_epochs: int = 500

    _rules: ClassVar = {
        "transforms": validation.whole(1),
        "hidden_features": _widths,
        "batch_size": validation.whole(1),
        "learning_rate": validation.positive,
        "patience": validation.whole(1),
        "validation_fraction": validation.fraction,
        "max_epochs": validation.whole(0),
    }


@_suggesting_names
@dataclass(frozen=True, kw_only=True)
class Settings(_Checked):
    """Changes to a preset, for `sample(settings=...)` and `calibrate(settings=...)`.

    A field left at None keeps the preset's value, which is given below as its default. The fields
    follow the stages: a search finds a first proposal, Population Monte Carlo (PMC) turns it into
    weighted particles, step sizes and path lengths are tuned on those, and the chains run. Points
    are on Stan's unconstrained scale, and symbols in brackets are the paper's.

    Attributes:
        family: The proposal of PMC. "score" is a Gaussian fitted to positions and gradients in
            small rounds, followed by HMC moves. "gaussian" and "flow" are the paper's Algorithm 2,
            with a Gaussian or a masked autoregressive flow. Default: "score" (auto), "flow"
            (paper).
        first_proposal: Your own `Proposal`, in place of the search. Default: none.
        weighted_particles: Your own `Particles`, in place of the search and of PMC. Default: none.
        training_particles: [N0] The points in a round of PMC, at least 8. For "score" it is only an
            upper bound. Default: 4,000 (auto), 50,000 (paper).
        tempering_fraction: [λ0] The weights of a round are tempered until their effective sample
            size (ESS) is this share of the points. Default: 0.8.
        stopping_fraction: [Δ/N0] The rounds end once the ESS of the untempered weights is this
            share of the points. With 0 the first proposal is taken as it is, without any round of
            N0 points. Default: 0.05.
        particles: [N] The particles that tune the sampler and start the chains, at least 8.
            Default: 64 (auto), 2,000 (paper).
        resample: Resample in each round, before the proposal is fitted. Default: False.
        resample_final: Resample the N particles to equal weights. Default: True.
        moves: The Metropolis-adjusted Langevin steps after each resampling, which leave the
            tempered target invariant. Default: 0.
        max_rounds: After this many rounds of PMC, or if it stalls, HMC moves take over. Default:
            50.
        flow: A `FlowSettings`, for the family "flow". Default: FlowSettings().
        starts: The starting points of the search. More of them find more modes. Default: chosen.
        tuning: "pooled" tries a few step sizes and lengths on all particles together.
            "per_particle" is the paper's Algorithm 1, which takes a step size and a length from
            each. Default: "pooled" (auto), "per_particle" (paper).
        epochs: [K] The passes of Algorithm 1 over the particles. The mass matrix is updated between
            them. Default: 1.
        stopping_rule: What ends a particle's trajectory in Algorithm 1. "u_turn" is a U-turn of the
            parameters, and "standard_u_turn" one after they are standardized by the mass matrix.
            Your own `rule(start, position, velocity, time)` returns True to stop. Numba compiles
            it, so it may use only NumPy and `math`. Default: "standard_u_turn" (auto), "u_turn"
            (paper).
        max_steps: The most steps in a path that calibration tries. Default: 1,024 (auto), 4,096
            (paper).
        nonlinear: Learn a nonlinear reparameterization or a conditional layer where it pays, as
            for a funnel. Giving `metric` to the call turns it off, unless it is set here. Default:
            True (auto), False (paper).
        calibration_budget: The evaluations of the model past which no further round of HMC moves
            and no recalibration begins. It is not a hard limit. Default: 2,000,000 (auto), none
            (paper).
        recalibrations: How often a run that fails its audit may be discarded and calibration
            redone. All of it is charged. With a reused calibration that matches the model it is 0,
            unless it is set here. Default: 2 (auto), 0 (paper).
        integrator: "leapfrog", or "split", which integrates the Gaussian part of the density
            exactly, or "auto", which lets pooled tuning choose. Default: "auto" (auto), "leapfrog"
            (paper).
        retries: How often a path with a large energy error is tried again with steps a third as
            long (delayed rejection), at most 8. Default: 4 (auto), 0 (paper).
        transitions_per_draw: The HMC transitions in one iteration. Left to be chosen, they grow
            until the diagnostics pass. `n_steps` counts the gradients of them all. Default: chosen
            (auto), 1 (paper).
        refresh_probability: [η] The chance that a transition draws its momentum afresh. Below 1 it
            gives the paper's partially refreshed HMC (prHMC), which cannot retry. Default: 1.
        prhmc_variant: Between refreshments, 1 keeps the step size and the length, and 2 draws the
            length anew. Default: 1.
        fast_math: Use the embedded runtime's fast mode, if it gives the plain mode's density and
            gradient at calibration's points. Default: True (auto), False (paper).

    Raises:
        EhmcError: For an unknown name, a value out of range, or two fields that contradict each
            other.
    """

    # Population Monte Carlo
    family: Family | None = None
    first_proposal: Proposal | None = None
    weighted_particles: Particles | None = None
    training_particles: int | None = None  # N0
    tempering_fraction: float | None = None  # λ0
    stopping_fraction: float | None = None  # Δ / N0
    particles: int | None = None  # N
    resample: bool | None = None
    resample_final: bool | None = None
    moves: int | None = None
    max_rounds: int | None = None
    flow: FlowSettings | None = None
    starts: int | None = None
    # Calibration
    tuning: Tuning | None = None
    epochs: int | None = None  # K
    stopping_rule: Literal["u_turn", "standard_u_turn"] | StoppingRule | None = None
    max_steps: int | None = None
    nonlinear: bool | None = None
    calibration_budget: int | None = None
    recalibrations: int | None = None
    # Kernel
    integrator: Integrator | None = None
    retries: int | None = None
    transitions_per_draw: int | None = None
    refresh_probability: float | None = None  # η
    prhmc_variant: Literal[1, 2] | None = None
    # Model
    fast_math: bool | None = None

    _rules: ClassVar = {
        "family": validation.one_of(*get_args(Family)),
        "first_proposal": validation.instance(
            Proposal, "an object with `sample` and `log_density`"
        ),
        "weighted_particles": validation.instance(
            Particles, "ehmc_stan.Particles(positions, weights)"
        ),
        "training_particles": validation.whole(FEWEST_PARTICLES),
        "tempering_fraction": validation.fraction,
        "stopping_fraction": validation.number(
            "from 0 up to, but not, 1", lambda share: 0 <= share < 1
        ),
        "particles": validation.whole(FEWEST_PARTICLES),
        "resample": validation.flag,
        "resample_final": validation.flag,
        "moves": validation.whole(0),
        "max_rounds": validation.whole(1),
        "flow": validation.instance(FlowSettings, "an ehmc_stan.FlowSettings"),
        "starts": validation.whole(1),
        "tuning": validation.one_of(*get_args(Tuning)),
        "epochs": validation.whole(1),
        "stopping_rule": _stopping_rule,
        "max_steps": validation.whole(1),
        "nonlinear": validation.flag,
        "calibration_budget": validation.whole(1, 2**63 - 1),
        "recalibrations": validation.whole(0),
        "integrator": validation.one_of(*get_args(Integrator)),
        "retries": validation.whole(0, MOST_RETRIES),
        "transitions_per_draw": validation.whole(1),
        "refresh_probability": validation.number("above 0 and at most 1", lambda eta: 0 < eta <= 1),
        "prhmc_variant": validation.whole(1, 2),
        "fast_math": validation.flag,
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        given = changes_of(self)
        if self.retries and given.get("refresh_probability", 1) < 1:
            raise EhmcError(
                "prHMC (refresh_probability below 1) keeps its step size along a trajectory, so "
                "it cannot retry with a smaller one. Leave `retries` out, or set it to 0."
            )
        if self.moves and self.resample_final is False and not self.resample:
            raise EhmcError("`moves` follow a resampling. Set `resample` or `resample_final`.")
        if self.weighted_particles is not None:
            _refuse_idle(given, ("first_proposal", "starts"), "`weighted_particles`")
        if self.first_proposal is not None:
            _refuse_idle(given, ("starts",), "`first_proposal`")
        if self.family == "score":
            _refuse_idle(given, IMPORTANCE_ONLY, 'family="score"')
        if self.family not in (None, "flow"):
            _refuse_idle(given, ("flow",), f'family="{self.family}"')
        if self.tuning == "pooled":
            _refuse_idle(given, PER_PARTICLE_ONLY, 'tuning="pooled"')


def _refuse_idle(given: Mapping[str, Any], idle: tuple[str, ...], cause: str) -> None:
    """Refuse any of the settings `idle`, which `cause` would leave without effect."""
    for name in idle:
        if name in given:
            raise EhmcError(f"`{name}` can have no effect with {cause}. Leave one of them out.")


def changes_of(settings: Settings) -> dict[str, Any]:
    """Give the fields that are set."""
    return {name: value for name, value in vars(settings).items() if value is not None}
