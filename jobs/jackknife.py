"""spark-submit jobs/jackknife.py --config conf/jackknife.toml"""

import sys

from spark_subdata.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["jackknife", *sys.argv[1:]], engine="spark"))
