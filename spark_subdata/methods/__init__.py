"""One folder per paper or model. They share only ``common``, and never ask where they run."""
