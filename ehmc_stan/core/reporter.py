"""How a stage reports its progress, without knowing how that is shown."""


class Reporter:
    """Receives progress and shows nothing. The progress bars derive from it."""

    def stage(self, name: str, total: int | None = None) -> None:
        """Begin a stage of `total` units, or of unknown length, and end the one before."""

    def update(self, done: int, detail: str = "") -> None:
        """Say how many units of the current stage are done."""

    def count(self, evaluations: int) -> None:
        """Say how many evaluations of the model the call has made so far."""

    def note(self, message: str) -> None:
        """Explain a one-time wait, such as a compilation."""
