"""``where=``: a part of Spark SQL, with Spark's meaning, that the readers apply themselves."""
