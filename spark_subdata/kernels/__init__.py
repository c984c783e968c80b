"""Arrays in, arrays out. Nothing here knows of Spark, Arrow or pandas."""
