"""CmdStan's log density, gradient and output for many programs, kept on disk.

    references = Oracle().evaluate([Case(source, '{"N": 3}', [[0.1, 0.2], [0.3, -1.0]]), ...])
    references[0].values[1].gradient

The density is that of CmdStan's samplers: without constants, and with the Jacobian.
"""

import json
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from conformance.toolchain import Toolchain, find_cmdstan
from ehmc_stan.core.cache_folder import cache_folder
from ehmc_stan.core.text import digest

# The seed of the transformed data, and of the generated quantities at each point.
SEED = 1
# Programs to a compilation. More share more, but need more memory and lose more to an interrupt.
BATCH = 250
SECONDS = 120


class RandomPoints(NamedTuple):
    """One point from U(−r, r) for each radius r, in whatever dimension the program has."""

    seed: int
    radii: tuple[float, ...]

    def draw(self, dimension: int) -> list[list[float]]:
        spread = np.random.default_rng(self.seed).uniform(-1, 1, (len(self.radii), dimension))
        return (np.array(self.radii)[:, None] * spread).tolist()


FEW_POINTS = RandomPoints(0, (2.0, 1.0, 0.5))


@dataclass(frozen=True)
class Case:
    """A program's text, its data as JSON, and unconstrained points."""

    source: str
    data: str = "{}"
    points: Sequence[Sequence[float]] | RandomPoints = FEW_POINTS

    @property
    def key(self) -> str:
        random = isinstance(self.points, RandomPoints)
        points = self.points if random else [list(map(float, point)) for point in self.points]
        return digest(self.source, self.data, json.dumps(points))


@dataclass
class Values:
    """What a program gives at one point. An error takes the place of the values that it stopped.

    `output` holds the parameters, the transformed parameters and the generated quantities. `fatal`
    says that an error is not a rejection, but one that ends Stan's run.
    """

    density: float | None = None
    gradient: list[float] | None = None
    density_error: str | None = None
    output: list[float] | None = None
    output_error: str | None = None
    fatal: bool = False


@dataclass
class Reference:
    """CmdStan's answer to a case. `error` says why it did not compile, start or finish."""

    error: str | None = None
    names: list[str] = field(default_factory=list)
    points: list[list[float]] = field(default_factory=list)
    values: list[Values] = field(default_factory=list)

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "Reference":
        fields = json.loads(text)
        return cls(**{**fields, "values": [Values(**each) for each in fields["values"]]})


class Oracle:
    """Answers from the cache where it can. Only the other cases need CmdStan."""

    def __init__(
        self,
        cmdstan: Path | None = None,
        cache: Path | None = None,
        notify: Callable[[str], None] = lambda _: None,
    ) -> None:
        found = find_cmdstan(cmdstan)
        self._toolchain = Toolchain(found) if found else None
        self._folder, self._notify = cache or cache_folder("conformance") / "values", notify
        self._folder.mkdir(parents=True, exist_ok=True)

    def _path(self, case: Case) -> Path:
        return self._folder / f"{case.key}.json"

    def has(self, case: Case) -> bool:
        return self._path(case).exists()

    def evaluate(self, cases: Sequence[Case], batch: int = BATCH) -> list[Reference]:
        self.precompute(cases, batch)
        return [Reference.from_json(self._path(case).read_text()) for case in cases]

    def precompute(self, cases: Sequence[Case], batch: int = BATCH) -> None:
        """Fill the cache. Cases that differ only in data or points share their program."""
        missing: dict[str, list[Case]] = {}
        for case in cases:
            if not self.has(case):
                missing.setdefault(case.source, []).append(case)
        groups = list(missing.values())
        for start in range(0, len(groups), batch):
            self._notify(f"CmdStan has {len(groups) - start} programs to compile.")
            self._compute(groups[start : start + batch])

    def _compute(self, groups: list[list[Case]]) -> None:
        if self._toolchain is None:
            raise SystemExit("CmdStan is needed. Name its folder in $CMDSTAN or with --cmdstan.")
        with tempfile.TemporaryDirectory(prefix="conformance-") as folder:
            sources = {number: group[0].source for number, group in enumerate(groups)}
            executables, errors = self._toolchain.build(sources, Path(folder))
            for number, group in enumerate(groups):
                for case in group:
                    if number in errors:
                        self.store(case, Reference(errors[number]))
                    else:
                        self.store(case, _run(executables[number], number, case))

    def store(self, case: Case, reference: Reference) -> None:
        with tempfile.NamedTemporaryFile("w", dir=self._folder, delete=False) as file:
            file.write(reference.to_json())
        Path(file.name).replace(self._path(case))


def _run(executable: Path, number: int, case: Case) -> Reference:
    data = executable.with_name("data.json")
    data.write_text(case.data, encoding="utf-8")

    def ask(points: list[list[float]]) -> tuple[Reference, int]:
        try:
            done = subprocess.run(
                [executable, str(number), data, str(SEED)],
                input="".join(" ".join(map(repr, point)) + "\n" for point in points),
                capture_output=True,
                text=True,
                errors="replace",
                timeout=SECONDS,
            )
        except subprocess.TimeoutExpired:
            return Reference(f"no answer in {SECONDS} seconds"), 0
        if done.returncode:
            return Reference(f"crashed with status {done.returncode}: {done.stderr[-300:]}"), 0
        return _read_answer(done.stdout, points)

    if not isinstance(case.points, RandomPoints):
        return ask([list(map(float, point)) for point in case.points])[0]
    reference, dimension = ask([])
    return reference if reference.error else ask(case.points.draw(dimension))[0]


def _read_answer(text: str, points: list[list[float]]) -> tuple[Reference, int]:
    """Read what harness.cpp writes. Give the dimension too."""
    reference, dimension = Reference(points=points), 0
    for line in text.splitlines():
        word, _, rest = line.partition(" ")
        kind, _, failure = word.partition("_")
        if kind == "start":
            return Reference(f"start: {rest}"), 0
        if kind == "dimension":
            dimension = int(rest)
        elif kind == "names":
            reference.names = rest.split()
        elif kind in ("density", "output"):
            if kind == "density":
                reference.values.append(Values())
            values = reference.values[-1]
            if failure:
                setattr(values, f"{kind}_error", rest)
                values.fatal |= failure == "fatal"
            elif kind == "density":
                values.density, *values.gradient = map(float, rest.split())
            else:
                values.output = list(map(float, rest.split()))
    return reference, dimension
