"""Delta tables: the log names one version's files, and our tasks read them."""
