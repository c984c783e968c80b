"""The limit of the methods that form a whole information matrix."""

from ...errors import SubdataError

# They hold a few copies of it, 128 MB each at this size.
MAX_DENSE_TERMS = 4_000


def check_dense_width(terms: int) -> None:
    """Refuse a model too wide for its information matrix."""
    if terms > MAX_DENSE_TERMS:
        raise SubdataError(
            f"The model has {terms:,} terms, above this method's limit of {MAX_DENSE_TERMS:,}. "
            "Leave some out, or use sd.penalized or sd.debiased."
        )
