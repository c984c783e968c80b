"""spark-submit jobs/subsample.py --config conf/subsample.toml"""

import sys

from spark_subdata.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["subsample", *sys.argv[1:]], engine="spark"))
