"""Objects whose cached work is not part of their value."""

from functools import cached_property


class DropsCaches:
    """Cached properties are left out of a pickle, and are computed again when they are next needed."""

    def __getstate__(self) -> dict[str, object]:
        cls = type(self)
        return {k: v for k, v in vars(self).items() if not isinstance(getattr(cls, k, None), cached_property)}
