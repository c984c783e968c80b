"""spark-submit jobs/quantreg.py --config conf/quantreg.toml"""

import sys

from spark_subdata.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["quantreg", *sys.argv[1:]], engine="spark"))
