"""spark-submit jobs/predict.py --config conf/predict.toml"""

import sys

from spark_subdata.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["predict", *sys.argv[1:]], engine="spark"))
