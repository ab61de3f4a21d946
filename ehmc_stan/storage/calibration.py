"""What calibration learns, as one reusable value."""

from dataclasses import dataclass
from os import PathLike
from typing import Any

from ehmc_stan.core.errors import explained_errors
from ehmc_stan.core.fingerprint import Fingerprint
from ehmc_stan.storage.contents import Contents

# Pickles name `Fingerprint` under this module.
__all__ = ["Calibration", "Fingerprint"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Calibration(Contents):
    """A tuned sampler for one posterior, from which `sample(calibration=...)` starts chains.

    Get one from `calibrate`, or from a result or a file with `Calibration.load`.

    Attributes:
        transport: The map from a standard Gaussian space to the unconstrained parameters. It takes
            the place of a mass matrix. It and `kernel` are those of the heaviest component.
        kernel: The distribution of step sizes and lengths, and the rest of the Markov kernel.
        particles: Weighted points of the posterior, at which chains start.
        history: The rounds of importance sampling and of moves that led to the particles.
        preset: "auto" or "paper".
        choices: A record of what was asked for and what was chosen, by name. Changing it changes
            no draw.
        doubts: The warnings about this calibration. Every run that uses it repeats them.
        evaluations: The evaluations of the model that it cost.
        seconds: The wall time of each of its stages.
        seed: The seed that it was made with.
        fingerprint: Digests of the program, the data and the parameters that it was made for.
        proposal: The last proposal of Population Monte Carlo. It is not saved.
        others: The further components of a posterior with several modes, or with a core and a halo.
            Each has a `transport`, a `kernel` and a `log_weight` relative to the first component's.
        radial_moves: The chance that a transition also proposes another distance from the centre.
        walls: Whether the program rejects values beside the posterior's mass. Such a rejection is
            then neither retried nor counted as a divergence.
        conditional: The layer that whitens the latent block anew for each value of a few
            hyperparameters, or None. With it, `kernel` moves that block, and not under `transport`.
        exchanges: The elements of arrays of parameters that may change places in a transition.
        force: The gradient's learned stand-in, if the kernel's integrator is the surrogate one.
        findings: Those of the choices that later stages act on, as checked and typed values. Left
            out, they are read from `choices`.
    """

    @explained_errors()
    def save(self, path: str | PathLike[str]) -> None:
        """Write the calibration to a netCDF file.

        Args:
            path: The file to write. An older file there stays whole if this fails.

        Raises:
            EhmcError: If the file cannot be written.
        """
        # The storage imports xarray, which is slow, and which a worker never needs.
        from ehmc_stan.storage import calibration_file

        calibration_file.write(self, path)

    @classmethod
    @explained_errors()
    def load(cls, source: Any) -> "Calibration":
        """Read a calibration, and check all that it holds.

        Args:
            source: The file of a calibration or of a result, or a result in memory.

        Returns:
            The calibration, without its `proposal`.

        Raises:
            EhmcError: If the source is damaged, holds no calibration, or is of a newer format.
        """
        from ehmc_stan.storage import calibration_file

        return cls(**vars(calibration_file.read(source)))
