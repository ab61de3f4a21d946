"""Every setting finer than the arguments of `sample`, and the two presets over them."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Literal

from ehmc_stan.arrays import Floats
from ehmc_stan.particles import Particles, Proposal

Preset = Literal["auto", "paper"]
Metric = Literal["unit_e", "diag_e", "dense_e", "low_rank"]
Family = Literal["score", "gaussian", "flow"]
Tuning = Literal["pooled", "per_particle"]
Integrator = Literal["auto", "leapfrog", "split"]

# (start, position, velocity, elapsed time) -> stop? All on the unconstrained scale.
StoppingRule = Callable[[Floats, Floats, Floats, float], bool]

# CmdStanPy's default for adapt_delta, and one of the paper's two values of p0.
DEFAULT_ACCEPTANCE = 0.8


@dataclass(frozen=True, kw_only=True)
class FlowSettings:
    """The masked autoregressive flow. The defaults are the paper's, but for `max_epochs`."""

    transforms: int = 5
    hidden_features: tuple[int, ...] = (32, 32)
    batch_size: int = 2048
    learning_rate: float = 1e-3
    patience: int = 20
    validation_fraction: float = 0.2
    max_epochs: int = 500


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Changes to a preset. A field left at None keeps the preset's value.

    docs/settings.md describes each field.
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


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A preset with the user's changes made: what the numerical stages read.

    The defaults are the paper's. None leaves the choice to calibration.
    """

    preset: Preset = "paper"
    metric: Metric = "diag_e"
    acceptance: float | None = DEFAULT_ACCEPTANCE
    family: Family = "flow"
    first_proposal: Proposal | None = None
    weighted_particles: Particles | None = None
    training_particles: int = 50_000
    tempering_fraction: float = 0.8
    stopping_fraction: float = 0.05
    particles: int = 2000
    resample: bool = False
    resample_final: bool = True
    moves: int = 0
    max_rounds: int = 50
    flow: FlowSettings = field(default_factory=FlowSettings)
    starts: int | None = None
    tuning: Tuning = "per_particle"
    epochs: int = 1
    stopping_rule: Literal["u_turn", "standard_u_turn"] | StoppingRule = "u_turn"
    max_steps: int = 4096
    nonlinear: bool = False
    calibration_budget: int | None = None
    recalibrations: int = 0
    integrator: Integrator = "leapfrog"
    retries: int = 0
    transitions_per_draw: int | None = 1
    refresh_probability: float = 1.0
    prhmc_variant: Literal[1, 2] = 1


PRESETS: dict[Preset, Plan] = {
    "paper": Plan(),
    "auto": Plan(
        preset="auto",
        metric="low_rank",
        acceptance=None,
        family="score",
        training_particles=4000,
        particles=64,
        tuning="pooled",
        stopping_rule="standard_u_turn",
        max_steps=1024,
        nonlinear=True,
        recalibrations=2,
        integrator="auto",
        retries=4,
        transitions_per_draw=None,
    ),
}


def make_plan(
    preset: Preset = "auto",
    settings: Settings | None = None,
    metric: Metric | None = None,
    adapt_delta: float | None = None,
) -> Plan:
    """Lay the user's choices over a preset, with what each of them implies."""
    settings = settings or Settings()
    changes = {f.name: getattr(settings, f.name) for f in fields(settings)}
    changes |= {"metric": metric, "acceptance": adapt_delta}
    changes = {name: value for name, value in changes.items() if value is not None}
    if metric is not None:
        changes.setdefault("nonlinear", False)
    if "epochs" in changes or "stopping_rule" in changes:
        changes.setdefault("tuning", "per_particle")
    if "flow" in changes:
        changes.setdefault("family", "flow")
    if changes.get("refresh_probability", 1.0) < 1:
        changes.setdefault("retries", 0)
    return replace(PRESETS[preset], **changes)
