"""spark-submit jobs/means.py --config conf/means.toml"""

import sys

from spark_subdata.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["means", *sys.argv[1:]], engine="spark"))
