"""spark-submit jobs/update.py --config conf/update.toml"""

import sys

from spark_subdata.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["update", *sys.argv[1:]], engine="spark"))
