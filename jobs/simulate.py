"""spark-submit jobs/simulate.py --config conf/simulate.toml"""

import sys

from spark_subdata.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["simulate", *sys.argv[1:]], engine="spark"))
