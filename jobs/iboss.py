"""spark-submit jobs/iboss.py --config conf/iboss.toml"""

import sys

from spark_subdata.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["iboss", *sys.argv[1:]], engine="spark"))
