"""spark-submit jobs/score_test.py --config conf/score_test.toml"""

import sys

from spark_subdata.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["score-test", *sys.argv[1:]], engine="spark"))
