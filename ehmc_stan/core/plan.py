"""A preset with the user's changes made: the one set of settings that the stages read."""

from dataclasses import dataclass, field, replace
from typing import Literal

from ehmc_stan.core.particles import Particles, Proposal
from ehmc_stan.core.settings import (
    IMPORTANCE_ONLY,
    PER_PARTICLE_ONLY,
    Family,
    FlowSettings,
    Integrator,
    Metric,
    Preset,
    Settings,
    StoppingRule,
    Tuning,
    changes_of,
)

# CmdStanPy's default for adapt_delta, and one of the paper's two values of p0.
DEFAULT_ACCEPTANCE = 0.8


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The fields of `Settings` with their final values, and `metric` and `acceptance` (p0).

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
    fast_math: bool = False

    @property
    def needs_fitted_transport(self) -> bool:
        """Whether the transport is fitted to moved particles, and not the paper's mass matrix."""
        return self.tuning == "pooled" or self.nonlinear or self.metric == "low_rank"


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
        calibration_budget=2_000_000,
        recalibrations=2,
        integrator="auto",
        retries=4,
        transitions_per_draw=None,
        fast_math=True,
    ),
}


def make_plan(
    preset: Preset = "auto",
    settings: Settings | None = None,
    metric: Metric | None = None,
    adapt_delta: float | None = None,
) -> Plan:
    """Apply the user's settings to a preset, together with those that they imply."""
    changes = changes_of(settings) if settings else {}
    if adapt_delta is not None:
        changes["acceptance"] = adapt_delta
    if metric is not None:
        changes["metric"] = metric
        changes.setdefault("nonlinear", False)
    if changes.keys() & PER_PARTICLE_ONLY:
        changes.setdefault("tuning", "per_particle")
    if "flow" in changes:
        changes.setdefault("family", "flow")
    if changes.keys() & IMPORTANCE_ONLY and PRESETS[preset].family == "score":
        changes.setdefault("family", "gaussian")
    if changes.get("refresh_probability", 1.0) < 1:
        changes.setdefault("retries", 0)
    return replace(PRESETS[preset], **changes)
