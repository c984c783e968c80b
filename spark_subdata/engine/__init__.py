"""Where rows live and where code runs."""
