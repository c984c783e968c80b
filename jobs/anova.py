"""spark-submit jobs/anova.py --config conf/anova.toml"""

import sys

from spark_subdata.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["anova", *sys.argv[1:]], engine="spark"))
