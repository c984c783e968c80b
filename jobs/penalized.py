"""spark-submit jobs/penalized.py --config conf/penalized.toml"""

import sys

from spark_subdata.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["penalized", *sys.argv[1:]], engine="spark"))
