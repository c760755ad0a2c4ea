"""The notes of a run: each is printed when it arises, and kept for the summary."""

from dajax.cli.output.terminal import warn


class Notes(list[str]):
    """A list that prints each new note as a warning, and ignores one that it already holds."""

    def add(self, *notes: str) -> None:
        for note in notes:
            if note not in self:
                warn(note)
                self.append(note)
