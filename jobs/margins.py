"""spark-submit jobs/margins.py --config conf/margins.toml"""

import sys

from spark_subdata.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["margins", *sys.argv[1:]], engine="spark"))
