# Databricks notebook source
# MAGIC %md
# MAGIC # A tour of spark_subdata
# MAGIC Install the package's wheel first, with `%pip install`. The data here are simulated.

# COMMAND ----------

from pyspark.sql import SparkSession

import spark_subdata as sd

spark = SparkSession.builder.getOrCreate()
# Databricks has displayHTML. Elsewhere this file runs as a script, and prints.
show_html = globals().get("displayHTML")


def show(result):
    if show_html:
        show_html(result._repr_html_())
    else:
        print(result.summary(max_rows=12))
    return result.plot()


tall = sd.simulate("lognormal", 100_000, p=5, coef=[1, 0.5, 0, 0, -1], spark=spark)

# COMMAND ----------

# MAGIC %md ## The exact fit, on all rows

# COMMAND ----------

fit = sd.glm(tall, "y ~ . - id", cov="hc1")
show(fit)

# COMMAND ----------

fit.predict(tall, interval="confidence").select("y", "prediction", "prediction_low", "prediction_high").show(5)

# COMMAND ----------

# MAGIC %md ## The same from 500 well-chosen rows

# COMMAND ----------

show(sd.iboss(tall, "y ~ .", k=500, key="id"))

# COMMAND ----------

# MAGIC %md ## An optimal subsample, which needs no true model and takes any family

# COMMAND ----------

rare = sd.subsample(tall, "I(y > 12) ~ log(x1) + log(x2)", family="binomial", k=2000, key="id")
show(rare)
rare.subdata.show(5)

# COMMAND ----------

# MAGIC %md ## Repeated units: absorbed effects with clustered errors, and a model per group

# COMMAND ----------

panel = tall.selectExpr("*", "id % 5000 AS user", "id DIV 10000 AS week")
show(sd.glm(panel, "y ~ x1 + x2 | user + week", cluster="user"))
sd.glm_by(panel, "y ~ x1 + x2", by="week").where("term = 'x1'").show()

# COMMAND ----------

# MAGIC %md ## Which terms matter? Five blocks vote

# COMMAND ----------

show(sd.penalized(tall, "y ~ . - id", penalty="scad", blocks=5))

# COMMAND ----------

# MAGIC %md ## P-values with more terms than a block has rows

# COMMAND ----------

wide = sd.simulate("sparse", 600, p=400, spark=spark)
show(sd.debiased(wide, "y ~ . - id", blocks=2))

# COMMAND ----------

show(sd.score_test(wide, "y ~ . - id", term="x1", blocks=2))

# COMMAND ----------

# MAGIC %md ## Any smooth statistic, with an interval

# COMMAND ----------

show(sd.jackknife(tall, [sd.stats.corr("log(x1)", "log(x2)"), sd.stats.kurtosis("log(x1)")]))
