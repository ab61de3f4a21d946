"""Problems read from a checkout of stan-dev/posteriordb."""

import json
import zipfile
from pathlib import Path

from bench.problem import Problem

SUITE = (
    "arK-arK",
    "arma-arma11",
    "earnings-logearn_interaction",
    "eight_schools-eight_schools_noncentered",
    "eight_schools-eight_schools_centered",
    "garch-garch11",
    "gp_pois_regr-gp_pois_regr",
    "hmm_example-hmm_example",
    "hudson_lynx_hare-lotka_volterra",
    "kidiq-kidscore_momhsiq",
    "kilpisjarvi_mod-kilpisjarvi",
    "low_dim_gauss_mix-low_dim_gauss_mix",
    "mesquite-logmesquite",
    "nes2000-nes",
    "sblrc-blr",
    "mcycle_gp-accel_gp",
    "radon_mn-radon_hierarchical_intercept_noncentered",
    "radon_mn-radon_variable_intercept_centered",
    "radon_all-radon_variable_intercept_noncentered",
    "irt_2pl-irt_2pl",
    "lsat_data-lsat_model",
    "GLMM_Poisson_data-GLMM_Poisson_model",
    "rats_data-rats_model",
    "seeds_data-seeds_model",
    "Mh_data-Mh_model",
)

# Two programs for one posterior share the reference of the one that NUTS can sample.
SAME_POSTERIOR = {"eight_schools-eight_schools_centered": "eight_schools-eight_schools_noncentered"}


def read_archive(path: Path) -> str:
    """Return the text of the one file in a posteriordb archive."""
    with zipfile.ZipFile(path) as archive:
        return archive.read(path.stem).decode()


def _database(checkout: Path) -> Path:
    database = checkout / "posterior_database"
    if not database.is_dir():
        raise SystemExit(f"{checkout} is not a checkout of stan-dev/posteriordb.")
    return database


def names_outside_suite(checkout: Path) -> list[str]:
    """List the posteriors that the suite leaves out."""
    names = (path.stem for path in (_database(checkout) / "posteriors").glob("*.json"))
    return sorted(set(names) - set(SUITE))


def load(checkout: Path, name: str) -> Problem | None:
    """Read one posterior, or return None where the checkout lacks its data."""
    database = _database(checkout)
    info = json.loads((database / "posteriors" / f"{name}.json").read_text())
    data = database / "data" / "data" / f"{info['data_name']}.json.zip"
    if not data.exists():
        return None
    reference = SAME_POSTERIOR.get(name, name)
    draws = database / "reference_posteriors" / "draws" / "draws" / f"{reference}.json.zip"
    return Problem(
        name=name,
        program=database / "models" / "stan" / f"{info['model_name']}.stan",
        data=read_archive(data),
        reference_draws=draws if draws.exists() else None,
    )
