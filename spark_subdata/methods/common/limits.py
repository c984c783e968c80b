"""The methods' limits on terms."""

from ...errors import SubdataError

# A method holds a few copies of its information matrix, 128 MB each at this size.
MAX_DENSE_TERMS = 4_000
MAX_KEYED_TERMS = 1_000


def check_dense_width(terms: int) -> None:
    """Refuse a model too wide for its information matrix."""
    if terms > MAX_DENSE_TERMS:
        raise SubdataError(
            f"The model has {terms:,} terms, above this method's limit of {MAX_DENSE_TERMS:,}. "
            "Leave some out, or use sd.penalized or sd.debiased."
        )


def check_keyed_width(terms: int, remedy: str) -> None:
    """Refuse a model too wide for its rows to be held dense, as work by key holds them."""
    if terms > MAX_KEYED_TERMS:
        raise SubdataError(
            f"The model has {terms:,} terms, above this method's limit of {MAX_KEYED_TERMS:,}. {remedy}."
        )
