"""Where rows live. Each kind of table is a ``Source``, the contract that the engine reads through."""
