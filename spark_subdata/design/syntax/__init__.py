"""From a formula's text to its terms, which are data and are never run."""
