"""The models of posteriordb as cases, each with the smallest of its data sets."""

import json
from pathlib import Path

from bench.posteriordb import read_archive
from conformance.oracle import Case, RandomPoints

# Real models overflow far from the origin more often than generated ones.
POINTS = RandomPoints(0, (1.0, 0.5, 0.2, 0.05))
# These reject most points, so it takes many to find a few that they accept.
# Farther out, CmdStan's `bernoulli(inv_logit(x))` in the first loses digits that the runtime keeps.
NARROW = {"dogs_log": RandomPoints(0, (0.5,) * 64), "sir": RandomPoints(0, (3.0,) * 64)}


def cases(checkout: Path) -> tuple[dict[str, Case], list[str]]:
    """Give a case for each model. Also name the models of which the checkout has no data."""
    database = checkout / "posterior_database"
    if not database.is_dir():
        raise SystemExit(f"{checkout} is not a checkout of stan-dev/posteriordb.")
    archives: dict[str, list[Path]] = {}
    for path in sorted((database / "posteriors").glob("*.json")):
        info = json.loads(path.read_text())
        archive = database / "data" / "data" / f"{info['data_name']}.json.zip"
        archives.setdefault(info["model_name"], []).extend([archive] if archive.exists() else [])
    found, missing = {}, []
    for program in sorted((database / "models" / "stan").glob("*.stan")):
        if archives.get(program.stem):
            data = read_archive(min(archives[program.stem], key=lambda path: path.stat().st_size))
            points = NARROW.get(program.stem, POINTS)
            found[program.stem] = Case(program.read_text(encoding="utf-8"), data, points)
        else:
            missing.append(program.stem)
    return found, missing
