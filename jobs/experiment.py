"""spark-submit jobs/experiment.py --config conf/experiment.toml"""

import sys

from spark_subdata.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["experiment", *sys.argv[1:]], engine="spark"))
