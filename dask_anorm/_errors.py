"""The errors and warnings that users can cause."""


class AnormError(ValueError):
    """Base of every error that a user can cause. The message names the cause and a way out."""


class InputError(AnormError):
    """The data, the model, a file or an argument cannot be used as given."""


class ForeignStoreError(InputError):
    """A sampler's store holds something else than the run that is asked for."""

    def __str__(self) -> str:
        way_out = "Choose another `store`, or replace this one with overwrite=True (--overwrite)."
        return f"{self.args[0]} {way_out}"


class NoMLEError(AnormError):
    """The likelihood is unbounded, so there is no maximum likelihood estimate."""


class MemoryLimitError(AnormError):
    """The work cannot be arranged within the memory limit."""


class AnormWarning(UserWarning):
    """A result was produced, but it should be read with care."""
