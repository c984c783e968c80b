"""spark-submit jobs/contrast.py --config conf/contrast.toml"""

import sys

from spark_subdata.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["contrast", *sys.argv[1:]], engine="spark"))
