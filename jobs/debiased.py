"""spark-submit jobs/debiased.py --config conf/debiased.toml"""

import sys

from spark_subdata.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["debiased", *sys.argv[1:]], engine="spark"))
