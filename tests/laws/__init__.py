"""What must agree, whatever the table, the route and the settings. Real Spark is the reference where it has a say."""
