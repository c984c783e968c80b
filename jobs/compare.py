"""spark-submit jobs/compare.py --config conf/compare.toml"""

import sys

from spark_subdata.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["compare", *sys.argv[1:]], engine="spark"))
